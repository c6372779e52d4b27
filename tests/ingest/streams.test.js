import assert from "node:assert/strict";
import { describe } from "node:test";
import {
  STREAM, assertLog, holdCommits, onBothStacks, range, scenario, startPeer, startPostgresGateway, startProxy, startRedis, until, xadd,
} from "../support/index.js";

const numbered = (count) => range(1, count).map(String);
const add = (redis, first, last, stream) => Promise.all(range(first, last).map((id) => xadd(redis.client, { channel: "a", type: "tick", id }, stream)));
const pending = async (redis) => (await redis.client.xpending(STREAM, "seqgate"))[0];
const holds = (redis, length) => until(async () => (await redis.client.xlen(STREAM)) === length, { what: `a stream of ${length} entries` });

onBothStacks("a Redis stream", (stack) => {
  async function start(flags, before) {
    const redis = await startRedis();
    await before?.(redis);
    const gateway = await stack.start({ redisUrl: redis.url, ...flags });
    return { redis, gateway, socket: await gateway.watch("a") };
  }

  scenario("entries from before the first start are read, then acknowledged and trimmed", async () => {
    const { redis, socket } = await start({}, (empty) => add(empty, 1, 1500));
    await add(redis, 1501, 1510);
    assertLog(await socket.received(1510), numbered(1510));
    await holds(redis, 0);
    assert.equal(await pending(redis), 0);
  });

  scenario("an entry with no id is keyed by its stream and entry id, so two streams never collide", async () => {
    const { redis, socket } = await start({ stream: ["orders", "invoices"] });
    await redis.client.xadd("orders", "5-1", "channel", "a", "type", "tick", "payload", '{"n":1}', "entity_id", "7");
    await socket.received(1);
    await redis.client.xadd("invoices", "5-1", "channel", "a", "type", "tick");
    const [order, invoice] = await socket.received(2);
    assert.match(order.id, /orders.*5-1/);
    assert.match(invoice.id, /invoices.*5-1/);
    assert.deepEqual([order.payload, order.entityId, invoice.payload], [{ n: 1 }, "7", null]);
  });

  scenario("an id that is added twice is stored once", async () => {
    const { redis, gateway, socket } = await start();
    await add(redis, 1, 2);
    await add(redis, 1, 3);
    assertLog(await socket.received(3), numbered(3));
    assert.deepEqual(await gateway.deadLetters(), []);
  });

  scenario("entries that another group has not read, or not acknowledged, are not trimmed", async () => {
    const { redis, socket } = await start({}, (empty) => empty.client.xgroup("CREATE", STREAM, "audit", 0, "MKSTREAM"));
    const entries = await add(redis, 1, 10);
    await socket.received(10);
    await redis.client.xreadgroup("GROUP", "audit", "reader", "COUNT", 6, "STREAMS", STREAM, ">");
    await redis.client.xack(STREAM, "audit", ...entries.slice(0, 3));
    await add(redis, 11, 11);
    await holds(redis, 8);
    await redis.client.xack(STREAM, "audit", ...entries.slice(3, 6));
    await add(redis, 12, 12);
    await holds(redis, 6);
    assert.equal((await redis.client.xrange(STREAM, "-", "+"))[0][0], entries[6]);
  });

  scenario("entries that a vanished consumer left pending come first", async () => {
    const { socket } = await start({}, async (redis) => {
      await redis.client.xgroup("CREATE", STREAM, "seqgate", 0, "MKSTREAM");
      await add(redis, 1, 2500);
      await redis.client.xreadgroup("GROUP", "seqgate", "gone", "COUNT", 1200, "STREAMS", STREAM, ">");
      await redis.client.xreadgroup("GROUP", "seqgate", "also gone", "COUNT", 1200, "STREAMS", STREAM, ">");
    });
    assertLog(await socket.received(2500), numbered(2500));
  });

  scenario("a stream that is deleted, or a pending entry that is, blocks nothing", async () => {
    const { redis, socket } = await start({}, async (early) => {
      await early.client.xgroup("CREATE", STREAM, "seqgate", 0, "MKSTREAM");
      const [lost] = await add(early, 0, 1);
      await early.client.xreadgroup("GROUP", "seqgate", "gone", "STREAMS", STREAM, ">");
      await early.client.xdel(STREAM, lost);
    });
    await socket.received(1);
    await redis.client.del(STREAM);
    await add(redis, 2, 3);
    assertLog(await socket.received(3), numbered(3));
  });
});

describe("a stream with several nodes", { concurrency: 2 }, () => {
  scenario("three nodes keep the stream's order", async () => {
    const first = await startPostgresGateway();
    const nodes = [first, await startPeer(first), await startPeer(first)];
    const sockets = await Promise.all(nodes.map((node) => node.watch("a")));
    for (const batch of range(0, 99)) await add(first.redis, batch * 30 + 1, batch * 30 + 30);
    for (const socket of sockets) assertLog(await socket.received(3000), numbered(3000));
  });

  scenario("after a node dies between commit and XACK, its entries are duplicates and none overtakes them", async () => {
    const redis = await startRedis();
    const proxy = await startProxy(redis.port);
    const dying = await startPostgresGateway({ redisUrl: redis.urlWith({ port: proxy.port }) });
    const hold = await holdCommits(dying.database);
    await xadd(redis.client, { channel: "a", type: "no id" });
    await hold.inFlight();
    proxy.blackhole();
    await hold.release();
    await until(async () => (await dying.head("a")) === 1);
    const [{ id }] = await dying.history("a");
    await dying.kill();
    assert.equal(await pending(redis), 1);

    await add(redis, 1, 5);
    const heir = await startPeer(dying, { redisUrl: redis.url });
    assertLog(await (await heir.watch("a")).received(6), [id, ...numbered(5)]);
    await holds(redis, 0);
    assert.equal((await heir.stats()).totals.duplicates, 1);
  });

  scenario("a reader that hangs is replaced, and does no harm when it wakes", async () => {
    const first = await startPostgresGateway();
    const { redis } = first;
    const own = await first.watch("a");
    await add(redis, 1, 10);
    await own.received(10);
    const socket = await (await startPeer(first)).watch("a");
    // Its blocking read is still open, so Redis hands it entries that it cannot commit.
    await first.freeze();
    await add(redis, 11, 200);
    await socket.received(200);
    first.thaw();
    for (const batch of range(2, 19)) await add(redis, batch * 100 + 1, batch * 100 + 100);
    for (const client of [socket, own]) assertLog(await client.received(2000), numbered(2000));
    await holds(redis, 0);
  });

  scenario("a key that is not a stream is reported, and other streams are still read", async () => {
    const redis = await startRedis();
    await redis.client.set("not-a-stream", "text");
    const gateway = await startPostgresGateway({ redisUrl: redis.url, stream: ["not-a-stream", STREAM] });
    await add(redis, 1, 2);
    assertLog(await (await gateway.watch("a")).received(2), numbered(2));
    await until(() => gateway.logs.includes("not-a-stream"));
    assert.equal(await redis.client.get("not-a-stream"), "text");
  });
});
