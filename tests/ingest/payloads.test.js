// Payloads that a float, jsonb or Lua's JSON would change.
import assert from "node:assert/strict";
import { createOutboxDatabase, onBothStacks, scenario, startRedis, until, xadd } from "../support/index.js";

const PAYLOADS = [
  "9007199254740993",
  "1.10",
  '"\\u0000"',
  "[]",
  "{}",
  "1e400",
  "-0.0",
  '{"z":1,"a":{"y":[],"b":9007199254740993},"z":2}',
  '{ "spaced" :\r\n\t[ 1.10 , "\\u00e9\\/é😀" ] }',
  '"\\ud83d"',
  '"null"',
];

function assertUnchanged(frames) {
  assert.equal(frames.length, PAYLOADS.length);
  frames.forEach((frame, index) => assert.ok(frame.endsWith(`"payload":${PAYLOADS[index]}}`), frame));
}

onBothStacks("awkward payloads", (stack) => {
  scenario("they are unchanged by every way in, live, in the buffer, in a replay and over REST", async () => {
    const redis = await startRedis();
    const own = stack.name === "embedded" ? await createOutboxDatabase() : undefined;
    const gateway = await stack.start({ redisUrl: redis.url, outboxUrl: own?.url });
    const app = await (own ?? gateway.database).connect();
    const ways = {
      http: (channel, payload) => gateway.publish(`{"payload":${payload},"channel":"${channel}","type":"a"}`),
      text: (channel, payload) => app.query("select seqgate.publish($1, 'a', $2::text)", [channel, payload]),
      json: (channel, payload) => app.query("select seqgate.publish($1, 'a', $2::json)", [channel, payload]),
      stream: (channel, payload) => xadd(redis.client, { channel, type: "a", payload }),
    };
    const read = async (socket) => (await socket.received(PAYLOADS.length)).map(({ text }) => text);

    for (const [channel, send] of Object.entries(ways)) {
      const socket = await gateway.connect({ clientId: "tab" });
      await socket.subscribe({ channel, lastSeq: 0 });
      for (const payload of PAYLOADS) await send(channel, payload);
      assertUnchanged(await read(socket));
      await socket.drop();
      const key = await until(async () => (await redis.client.keys(`seqgate:buffer:*:tab:${channel}`))[0]);
      await until(async () => (await redis.client.zcard(key)) === PAYLOADS.length);
      assertUnchanged(await redis.client.zrange(key, 0, -1));
    }

    await gateway.restart();
    for (const channel of Object.keys(ways)) {
      const returning = await gateway.connect({ clientId: "tab" });
      await returning.subscribe({ channel });
      const frames = await read(returning);
      assertUnchanged(frames);
      assert.deepEqual(await read(await gateway.watch(channel)), frames);
      const { text } = await gateway.get(`/notifications?channel=${channel}`);
      for (const frame of frames) assert.ok(text.includes(frame), `REST lacks ${frame}`);
    }
  });
});
