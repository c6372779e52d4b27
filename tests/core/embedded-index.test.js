// The embedded store indexes an event up to 65,536 events after its commit.
import assert from "node:assert/strict";
import { range, scenario, startGateway } from "../support/index.js";

scenario("events that were indexed late, or not yet, are all in their places after kill -9", async () => {
  const gateway = await startGateway();
  const rounds = 72;
  for (const round of range(1, rounds)) {
    const rare = round % 10 === 1 ? [{ channel: "rare", type: "t", payload: round }] : [];
    await gateway.publish([...rare, ...range(1, 999).map((n) => ({ channel: `c${n % 100}`, type: "t", payload: round }))]);
    if (round === 30 || round === rounds) await gateway.restart();
  }
  const contents = async (channel) => (await gateway.history(channel)).map(({ seq, payload }) => [seq, payload]);
  assert.deepEqual(await contents("rare"), range(1, 8).map((seq) => [seq, seq * 10 - 9]));
  assert.deepEqual(await contents("c7"), range(1, rounds * 10).map((seq) => [seq, Math.ceil(seq / 10)]));
  assert.equal((await gateway.publish({ channel: "rare", type: "t" })).seq, 9);
});
