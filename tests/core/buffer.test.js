// The sorted set of unacked events, as someone with redis-cli sees it.
import assert from "node:assert/strict";
import { describe } from "node:test";
import { isDeepStrictEqual } from "node:util";
import { range, scenario, startGateway, startPeer, startPostgresGateway, startRedis, token, until } from "../support/index.js";

const channel = "user:42";
const FROM_BUFFER = 'seqgate_replayed_events_total{source="buffer"}';

const bufferKey = async (redis) => (await redis.client.keys(`seqgate:buffer:*:tab:${channel}`))[0];

async function bufferedSeqs(redis) {
  const key = await bufferKey(redis);
  const flat = key ? await redis.client.zrange(key, 0, -1, "WITHSCORES") : [];
  return flat.filter((_, index) => index % 2).map(Number);
}

const buffers = (redis, seqs) => until(async () => isDeepStrictEqual(await bufferedSeqs(redis), seqs), { what: `a buffer of ${seqs}` });

async function open(gateway, options) {
  const socket = await gateway.connect({ token: await token("42"), clientId: "tab" });
  return Object.assign(socket, { start: await socket.subscribe(options) });
}

/** Leaves a client that has acked 2 of 5 events and gone. */
async function leaveThreeUnacked(gateway, redis) {
  const socket = await open(gateway);
  await gateway.fill(channel, 5);
  await socket.received(5);
  socket.ack(2);
  await socket.roundTrip();
  await socket.drop();
  await buffers(redis, [3, 4, 5]);
  return socket.events;
}

describe("the buffer in Redis", { concurrency: 3 }, () => {
  scenario("unacked frames are members scored by seq, and acks remove them", async () => {
    const gateway = await startPostgresGateway();
    const { redis } = gateway;
    const socket = await open(gateway);
    await gateway.fill(channel, 5);
    await socket.received(5);
    await buffers(redis, range(1, 5));
    const key = await bufferKey(redis);
    assert.deepEqual(await redis.client.zrange(key, 0, -1), socket.events.map(({ text }) => text));
    const ttl = await redis.client.ttl(key);
    assert.ok(ttl > 86_000 && ttl <= 86_400, `the key expires in ${ttl} s`);
    socket.ack(3);
    await buffers(redis, [4, 5]);
    socket.ack(5);
    await buffers(redis, []);
  });

  scenario("a client that returns to another node resumes from its ack, out of the buffer", async () => {
    const gateway = await startPostgresGateway();
    const sent = await leaveThreeUnacked(gateway, gateway.redis);
    await gateway.fill(channel, 1);
    await gateway.kill();
    const peer = await startPeer(gateway);
    const socket = await open(peer);
    assert.deepEqual([socket.start.since, socket.start.resumed], [2, true]);
    await socket.received(4);
    assert.deepEqual(socket.seqs(), [3, 4, 5, 6]);
    assert.deepEqual(socket.events.slice(0, 3), sent.slice(2));
    assert.equal(await peer.metric(FROM_BUFFER), 3);
  });

  scenario("the embedded store keeps its buffers in Redis too, across kill -9", async () => {
    const redis = await startRedis();
    const gateway = await startGateway({ redisUrl: redis.url });
    await leaveThreeUnacked(gateway, redis);
    await gateway.restart();
    const socket = await open(gateway);
    await socket.received(3);
    assert.deepEqual(socket.seqs(), [3, 4, 5]);
  });

  scenario("a buffer with a hole does not make a hole in delivery", async () => {
    const gateway = await startPostgresGateway();
    await leaveThreeUnacked(gateway, gateway.redis);
    await gateway.redis.client.zremrangebyscore(await bufferKey(gateway.redis), 4, 4);
    await gateway.restart();
    const socket = await open(gateway);
    await socket.received(3);
    assert.deepEqual(socket.seqs(), [3, 4, 5]);
  });

  scenario("only the oldest --max-buffered events are kept, and the log supplies the rest", async () => {
    const gateway = await startPostgresGateway({ maxBuffered: 10 });
    const first = await open(gateway);
    await gateway.fill(channel, 30);
    await first.received(30);
    await first.drop();
    await buffers(gateway.redis, range(1, 10));
    await gateway.restart();
    const second = await open(gateway);
    await second.received(30);
    assert.deepEqual(second.seqs(), range(1, 30));
  });

  scenario("the buffer and the position expire after --buffer-ttl", async () => {
    const gateway = await startPostgresGateway({ bufferTtl: "3s" });
    await leaveThreeUnacked(gateway, gateway.redis);
    await until(async () => (await gateway.redis.client.keys("seqgate:*:tab:*")).length === 0);
  });

  scenario("of two nodes that serve one clientId, only the newer connection writes the buffer", async () => {
    const gateway = await startPostgresGateway();
    const peer = await startPeer(gateway);
    const older = await open(gateway, { lastSeq: 0 });
    const newer = await open(peer, { lastSeq: 0 });
    await gateway.fill(channel, 5);
    await Promise.all([older.received(5), newer.received(5)]);
    newer.ack(2);
    await buffers(gateway.redis, [3, 4, 5]);
    older.ack(5);
    await older.roundTrip();
    // A clean stop writes whatever the node still had to write.
    await gateway.stop();
    assert.deepEqual(await bufferedSeqs(gateway.redis), [3, 4, 5]);
    await peer.restart();
    assert.equal((await open(peer)).start.since, 2);
  });

  scenario("losing Redis costs a client with a lastSeq nothing, and one without is told", async () => {
    const gateway = await startPostgresGateway();
    await leaveThreeUnacked(gateway, gateway.redis);
    await gateway.kill();
    await gateway.redis.restart();
    await gateway.start();
    const { since, resumed } = (await open(gateway)).start;
    assert.deepEqual({ since, resumed }, { since: 5, resumed: false });
    const socket = await open(gateway, { lastSeq: 2 });
    await socket.received(3);
    assert.deepEqual(socket.seqs(), [3, 4, 5]);
  });
});
