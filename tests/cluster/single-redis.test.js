import assert from "node:assert/strict";
import { describe } from "node:test";
import {
  assertLog, createDatabase, holdCommits, scenario, shared, startPeer, startPostgresGateway, startProxy, startRedis, until,
} from "../support/index.js";
import {
  assertFanOutUsesRedis, assertOneOrderThrough, assertPositionMoves, assertStreamIsRead, crossNodeTests, startNodes,
} from "./cross-node.js";

describe("three nodes with one Redis", () => {
  const deployment = shared(async () => {
    const [database, server] = await Promise.all([createDatabase(), startRedis()]);
    return { database, server, redis: server.client, nodes: await startNodes({ databaseUrl: database.url, redisUrl: server.url }) };
  });

  async function assertRedisIsUsed() {
    const all = await deployment();
    await assertFanOutUsesRedis(all.nodes, [all.server]);
    await assertPositionMoves(all);
    await assertStreamIsRead(all);
  }

  scenario("fan-out, buffers and the stream go through Redis", assertRedisIsUsed);
  crossNodeTests(deployment);

  scenario("while Redis is down delivery goes on, and nodes can start", async () => {
    const { nodes, server } = await deployment();
    await assertOneOrderThrough(nodes, async () => {
      await server.stop();
      await nodes[1].restart();
    });
    for (const node of nodes) assert.equal((await node.get("/readyz")).status, 200);
    await server.start();
    await assertRedisIsUsed();
  });

  scenario("when Redis restarts empty, the group, the scripts and the subscriptions come back", async () => {
    await (await deployment()).server.restart();
    await assertRedisIsUsed();
  });
});

describe("a single server that answers CLUSTER KEYSLOT, as Valkey 9.1 does", () => {
  scenario("is not taken for a Cluster", async () => {
    // HEXISTS takes two arguments and answers a number, so under this name it fits KEYSLOT and refuses SLOTS.
    const args = ["--rename-command", "CLUSTER", "", "--rename-command", "HEXISTS", "CLUSTER"];
    const [database, server] = await Promise.all([createDatabase(), startRedis({ args })]);
    assert.equal(await server.client.cluster("KEYSLOT", ""), 0);
    const nodes = await startNodes({ databaseUrl: database.url, redisUrl: server.url });
    await assertPositionMoves({ nodes, redis: server.client });
    await assertStreamIsRead({ nodes, redis: server.client });
  });
});

describe("a commit that Redis never tells of", () => {
  scenario("a channel's last event arrives within 2 s though its pub/sub message is lost", async (t) => {
    const publisher = await startPostgresGateway();
    const proxy = await startProxy(publisher.redis.port);
    const reader = await startPeer(publisher, { redisUrl: publisher.redis.urlWith({ port: proxy.port }) });
    await assertFanOutUsesRedis([publisher, reader], [publisher.redis]);
    const lost = [];
    proxy.filter = (chunk, direction) => {
      const isHint = direction === "down" && /message\r\n.*\r\nseqgate:commits/.test(chunk.toString());
      if (isHint) lost.push(chunk.toString());
      return !isHint;
    };

    const delays = [];
    for (const channel of ["first", "second", "third"]) {
      const socket = await reader.watch(channel);
      await publisher.publish({ channel, type: "tick", id: "last" });
      const confirmedAt = Date.now();
      assertLog(await socket.received(1), ["last"]);
      delays.push(Date.now() - confirmedAt);
      await until(() => lost.some((hint) => hint.includes(channel)));
    }
    t.diagnostic(`delays of ${delays.join(", ")} ms`);
    // The middle one, so that one stall of a busy machine is not blamed on the gateway.
    assert.ok(delays.sort((a, b) => a - b)[1] <= 2000, `delays of ${delays} ms`);
  });

  scenario("an event whose node died before it could announce the commit is delivered", async () => {
    const publisher = await startPostgresGateway();
    const socket = await (await startPeer(publisher)).watch("a");
    const hold = await holdCommits(publisher.database);
    const unanswered = assert.rejects(publisher.post("/events", { channel: "a", type: "tick", id: "last" }));
    await hold.inFlight();
    await publisher.freeze();
    await hold.release();
    await until(() => publisher.database.value("select count(*)::int from seqgate.events"));
    await publisher.kill();
    await unanswered;
    assertLog(await socket.received(1), ["last"]);
  });
});
