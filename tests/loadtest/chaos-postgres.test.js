import assert from "node:assert/strict";
import { scenario } from "../support/index.js";
import { SHORT_CHAOS, privately, report, violations } from "./loadtest.js";

scenario("two nodes on Postgres and Redis keep every guarantee through one fault of each kind", async () => {
  const result = await report("chaos", { ...privately("postgres"), ...SHORT_CHAOS });

  assert.deepEqual(violations(result), []);
  assert.deepEqual(result.via, ["http", "outbox", "stream"]);
  assert.equal(new Set(result.faults.map((fault) => fault.kind)).size, 18);
  assert.ok(result.faults.every((fault) => fault.recovery > 0));
  assert.ok(result.counts.confirmed >= SHORT_CHAOS.events);
  assert.ok(result.counts.rolledBack > 0, "no publish was rolled back");
  assert.ok(result.traffic.retried > 0, "no fault made a publish fail");
  assert.ok(result.traffic.connections > 2 * SHORT_CHAOS.clients, "the clients hardly reconnected");
});
