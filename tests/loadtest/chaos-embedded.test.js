import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { scenario, tempDir } from "../support/index.js";
import { SHORT_CHAOS, loadtest, privately, report, violations } from "./loadtest.js";

scenario("the embedded store keeps every guarantee through its faults, which the page marks", async () => {
  const page = join(tempDir("report"), "chaos.html");
  const result = await report("chaos", { ...privately("embedded"), ...SHORT_CHAOS, report: page });

  assert.deepEqual(violations(result), []);
  assert.deepEqual(result.faults.map((fault) => fault.kind).sort(), [
    "clients-cut",
    "clients-silent",
    "clients-slow",
    "clients-stall",
    "clients-vanish",
    "node-freeze",
    "node-kill",
    "rolling-restart",
  ]);
  assert.ok(result.counts.confirmed >= SHORT_CHAOS.events);
  assert.ok(result.traffic.retried > 0, "no fault made a publish fail");

  const html = readFileSync(page, "utf8");
  assert.match(html, /PASSED/);
  result.faults.forEach((fault, index) => assert.ok(html.includes(`<title>${index + 1}: ${fault.kind}`), fault.kind));
  assert.doesNotMatch(html, /<script|<link|src=|href=/);
});

scenario("a recovery slower than --max-recovery exits with 3", async () => {
  const flags = { ...SHORT_CHAOS, events: 20, only: "node-kill", maxRecovery: "1us" };
  const { code, stdout } = await loadtest("chaos", { ...privately("embedded"), ...flags });
  assert.equal(code, 3, stdout);
  assert.match(stdout, /MISSED.*\n {2}fault 1 \(node-kill\): back in/);
});

scenario("a fault that the store cannot have is refused by name", async () => {
  const { code, stderr } = await loadtest("chaos", { ...privately("embedded"), only: "redis-flush" });
  assert.equal(code, 2);
  assert.match(stderr, /redis-flush does not apply/);
});
