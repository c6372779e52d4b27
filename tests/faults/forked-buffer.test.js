// A client's buffer and position are written behind, so the log and the client may both have moved on.
import assert from "node:assert/strict";
import { range, scenario, startPeer, startPostgresGateway, token, until } from "../support/index.js";
import { named } from "../support/outages.js";
import { openStream } from "../support/sse.js";

const channel = "user:7";
const old = (...seqs) => seqs.map((seq) => ({ channel, type: "note", payload: `old ${seq}` }));
const payloads = (events) => events.map(({ payload }) => payload);
const keyOf = async (redis, kind) => (await redis.keys(`seqgate:${kind}:*:tab:${channel}`))[0];

async function buffered(redis) {
  const key = await keyOf(redis, "buffer");
  return key ? payloads((await redis.zrange(key, 0, -1)).map((frame) => JSON.parse(frame))) : [];
}

scenario("a buffer never joins two histories when the database forks while the client's window is full", async () => {
  const gateway = await startPostgresGateway();
  const redis = gateway.redis.client;
  const hello = { token: await token("7"), clientId: "tab" };
  const socket = await gateway.connect(hello);
  await socket.subscribe({ lastSeq: 0, window: 4 });
  await gateway.publish(old(1, 2));
  await until(async () => (await buffered(redis)).length === 2);

  // With scripts refused, events 3 and 4 cannot reach the buffer before the fork, however long that takes.
  await redis.acl("SETUSER", "default", "-@scripting");
  await gateway.publish(old(3, 4));
  await socket.received(4);
  await gateway.database.query(`update seqgate.channels set mark = 'FORKFORK';
    update seqgate.events set mark = 'FORKFORK', payload = '"new ' || seq || '"'`);
  // The table gets a new file, as it does in a restore.
  await gateway.database.query("vacuum full seqgate.channels");
  const forked = range(1, 4).map((seq) => `new ${seq}`);
  await until(async () => assert.deepEqual(payloads(await gateway.history(channel)), forked) ?? true);
  assert.deepEqual(await buffered(redis), ["old 1", "old 2"]);

  await redis.acl("SETUSER", "default", "+@all");
  await socket.drop();
  await until(async () => (await redis.hget(await keyOf(redis, "position"), "sent")) === "4");
  const kept = await buffered(redis);
  assert.ok(new Set(kept.map((payload) => payload.split(" ")[0])).size <= 1, `the buffer holds ${kept}`);

  const back = await gateway.connect(hello);
  await back.subscribe();
  assert.deepEqual(payloads(await back.received(4)), forked);
});

scenario("an HTTP ack with no `since`, through another node than the stream's, settles the deadlines", async () => {
  const gateway = await startPostgresGateway();
  const peer = await startPeer(gateway);
  const user = { token: await token("7") };
  const stream = await openStream(gateway, { clientId: "tab", since: 0 }, user);
  await until(() => keyOf(gateway.redis.client, "position"));
  await gateway.publish(named(channel, "a", "b", "c").map((event) => ({ ...event, ackWithin: 3600 })));
  await stream.received(3);
  // Its record in Redis goes on saying that nothing was sent.
  await gateway.freeze();

  assert.equal((await peer.post("/notifications/ack", { clientId: "tab", seq: 2 }, user)).status, 204);
  const state = async (id) => (await peer.get(`/receipts?channel=${channel}&id=${id}`)).body.state;
  await until(async () => (await state("b")) === "acked");
  assert.deepEqual([await state("a"), await state("c")], ["acked", "pending"]);
});
