import assert from "node:assert/strict";
import { onBothStacks, scenario, startPeer, until } from "../support/index.js";
import { against, report } from "./loadtest.js";

onBothStacks("metrics under load", (stack) => {
  scenario("the gateway's counters agree with the oracle's counts", async () => {
    const first = await stack.start();
    const nodes = stack.name === "postgres" ? [first, await startPeer(first)] : [first];
    const via = stack.name === "postgres" ? "http,outbox,stream" : "http";
    const flags = { via, seed: 1, clients: 10, rate: 600, duration: "1s", batch: 3, mishaps: 20 };
    const { counts, traffic } = await report("broadcast", { ...against(...nodes), ...flags });
    assert.ok(traffic.duplicates > 0 && counts.rolledBack > 0);
    assert.equal(traffic.retried, 0, "a retry may or may not be a duplicate");

    const expected = {
      seqgate_events_published_total: counts.stored,
      seqgate_duplicate_events_total: traffic.duplicates,
      seqgate_events_sent_total: counts.deliveries,
      seqgate_events_acked_total: traffic.acked,
      seqgate_unacked_events: 0,
      seqgate_connections: 0,
      seqgate_outbox_unprocessed: 0,
      seqgate_stream_lag: 0,
      seqgate_dead_letters: 0,
      seqgate_gaps_total: 0,
      seqgate_resets_total: 0,
    };
    // Gauges are sampled, and the last duplicates may still be on their way in.
    await until(
      async () => {
        const reported = {};
        for (const name of Object.keys(expected)) {
          const values = await Promise.all(nodes.map((node) => node.metric(name)));
          reported[name] = values.reduce((sum, value) => sum + value);
        }
        assert.deepEqual(reported, expected);
        return true;
      },
      { what: "the metrics to agree", interval: 200 },
    );
  });
});
