import assert from "node:assert/strict";
import { once } from "node:events";
import { WebSocket } from "ws";
import { onBothStacks, onCleanup, range, scenario, token, until } from "../support/index.js";
import { peakMemory, underMemoryCap } from "../support/memory.js";
import { assertStory, named } from "../support/outages.js";

const READERS = 10;
const EVENTS_EACH = 150;
const PAYLOAD = "x".repeat(200_000);

/** A subscriber that has stopped reading. It keeps only seqs, where `Socket` would keep all 300 MB. */
async function stalledReader(gateway, user) {
  const ws = new WebSocket(`${gateway.url.replace("http", "ws")}/ws`);
  onCleanup(() => ws.terminate());
  await once(ws, "open");
  const reader = { ws, seqs: [], subscribed: false };
  ws.on("message", (data) => {
    const frame = JSON.parse(data);
    if (frame.type === "$subscribed") reader.subscribed = true;
    if (frame.seq) reader.seqs.push(frame.payload === PAYLOAD ? frame.seq : "damaged");
  });
  ws.send(JSON.stringify({ type: "hello", token: await token(user), clientId: "tab", lastSeq: 0 }));
  await until(() => reader.subscribed);
  ws.pause();
  return reader;
}

onBothStacks("stalled readers", (stack) => {
  scenario("300 MB published to them stays under 200 MiB, delays nobody else, and they catch up", async (t) => {
    const gateway = await stack.start({ idleTimeout: "10m" });
    const users = range(1, READERS).map(String);
    const readers = await Promise.all(users.map((user) => stalledReader(gateway, user)));
    const healthy = await gateway.watch("news");

    await underMemoryCap(gateway, 200, async () => {
      const round = Buffer.from(
        JSON.stringify(users.map((user) => ({ channel: `user:${user}`, type: "file", payload: PAYLOAD }))),
      );
      const publishHalf = async () => {
        for (let sent = 0; sent < EVENTS_EACH / 2; sent++) await gateway.publish(round);
      };
      await Promise.all([publishHalf(), publishHalf()]);
      await gateway.publish(named("news", "a"));
      await assertStory(healthy, ["1:a"]);
      assert.ok(readers.every(({ seqs }) => seqs.length === 0));

      for (const { ws } of readers) ws.resume();
      await until(() => readers.every(({ seqs }) => seqs.length >= EVENTS_EACH), { timeout: 150_000 });
    });
    for (const { seqs } of readers) assert.deepEqual(seqs, range(1, EVENTS_EACH));
    t.diagnostic(`peak memory: ${Math.round(peakMemory(gateway))} MiB`);
  });
});
