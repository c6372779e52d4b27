// Runs the load harness and reads its report.
import assert from "node:assert/strict";
import { GATEWAY_BIN, LOADTEST_BIN, run, toArgs } from "../support/index.js";

/** The flags that make the harness start its own servers. */
export const privately = (store) => ({ gatewayBin: GATEWAY_BIN, store });

/** The flags that aim it at running nodes. */
export const against = (...nodes) => ({
  url: nodes.map((node) => node.url),
  apiKey: nodes[0].apiKey,
  databaseUrl: nodes[0].flags.databaseUrl,
  redisUrl: nodes[0].flags.redisUrl,
});

export const loadtest = (command, flags) => run(LOADTEST_BIN, [command, ...toArgs(flags)], { timeout: 220_000 });

/** The JSON report of a run that must end with one of `codes`. */
export async function report(command, flags, codes = [0]) {
  const { code, stdout, stderr } = await loadtest(command, { ...flags, json: true });
  const parsed = stdout && JSON.parse(stdout);
  const complaints = JSON.stringify({ examples: parsed.examples, missed: parsed.missed }, null, 1);
  assert.ok(codes.includes(code), `exit code ${code}\n${complaints}\n${stderr}`);
  return parsed;
}

/** The kinds of violation that were counted. */
export const violations = (result) => Object.keys(result.violations).filter((kind) => result.violations[kind] > 0);

export const figure = (result, name) => result.figures.find((candidate) => candidate.name === name)?.value;

/** A short chaos run. Recovery must come, but how soon is a benchmark's question. */
export const SHORT_CHAOS = { seed: 1, clients: 40, events: 500, rate: 200, faultLength: "200ms", maxRecovery: "1m" };
