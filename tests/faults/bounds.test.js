import assert from "node:assert/strict";
import { assertProblem, range, scenario, startPostgresGateway, token, until } from "../support/index.js";

scenario("past --max-dead-letters the oldest are dropped", async () => {
  const gateway = await startPostgresGateway({ maxDeadLetters: 5 });
  for (const n of range(1, 12)) await gateway.redis.client.xadd("seqgate:outbox", "*", "type", "no-channel", "id", n);
  const kept = async () => (await gateway.deadLetters()).map(({ original }) => Number(original.id)).sort((a, b) => a - b);
  await until(async () => (await kept()).includes(12) && (await kept()).length <= 5);
  assert.deepEqual(await kept(), range(8, 12));
});

scenario("a producer's history is its last five batches, however many it sends and however often it restarts", async () => {
  const gateway = await startPostgresGateway();
  const send = (epoch, seq) =>
    gateway.post("/events", { producer: { name: "sync", epoch, seq }, events: [{ channel: "news", type: "tick" }] });
  let epoch;
  for (let restarts = 0; restarts < 3; restarts++) {
    epoch = (await gateway.post("/producers/sync")).body.epoch;
    for (const seq of range(1, 12)) assert.equal((await send(epoch, seq)).status, 200);
  }
  assert.equal((await send(epoch, 8)).body.events[0].duplicate, true);
  assertProblem(await send(epoch, 7), 409, "out_of_order_sequence");
  await until(async () => (await gateway.database.value("select count(*)::int from seqgate.producer_batches")) <= 5);
});

scenario("a client that never acks or returns leaves at most --max-buffered events in Redis, until --buffer-ttl", async () => {
  const gateway = await startPostgresGateway({ maxBuffered: 10, bufferTtl: "3s" });
  const redis = gateway.redis.client;
  const socket = await gateway.connect({ token: await token("42"), clientId: "tab", lastSeq: 0 });
  await gateway.fill("user:42", 50);
  await socket.received(50);
  await socket.drop();

  const buffered = await until(async () => {
    const [key] = await redis.keys("seqgate:buffer:*");
    return key && redis.zrange(key, 0, -1);
  });
  assert.deepEqual(
    buffered.map((frame) => JSON.parse(frame).seq),
    range(1, 10),
  );
  await until(async () => (await redis.keys("*tab*")).length === 0);
});
