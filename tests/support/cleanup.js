// Whatever a test starts is registered here, so that it ends however the test does.
import { AsyncLocalStorage } from "node:async_hooks";
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { constants, tmpdir } from "node:os";
import { join } from "node:path";

const fileScope = [];
const currentScope = new AsyncLocalStorage();
const lastResorts = [];

/** Runs `step` when the current scenario, or else the test file, ends. Later steps run first. */
export function onCleanup(step) {
  const scope = currentScope.getStore();
  (scope && !scope.ended ? scope.steps : fileScope).push(step);
}

/** Runs the synchronous `step` as this process exits, even through a signal or an uncaught error. */
export function onExit(step) {
  lastResorts.push(step);
}

async function unwind(steps) {
  const failures = [];
  while (steps.length > 0) {
    try {
      await steps.pop()();
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
}

/** Ends everything that belongs to the file. `index.js` calls it after the last test. */
export const cleanUp = () => unwind(fileScope);

/** Runs `body`, then ends everything that it started. */
export async function scoped(body) {
  const scope = { steps: [], ended: false };
  try {
    return await currentScope.run(scope, body);
  } finally {
    scope.ended = true;
    await unwind(scope.steps);
  }
}

/** Captures the current scope, so that a server which a scenario restarts keeps its first lifetime. */
export function thisScope() {
  const scope = currentScope.getStore();
  return (body) => currentScope.run(scope, body);
}

/** Makes a getter that calls `start` on first use. What that starts lasts until the file ends. */
export function shared(start) {
  let started;
  return () => (started ??= currentScope.run(undefined, start));
}

/** A new directory that is removed afterwards. Servers that drop root can read it. */
export function tempDir(label = "dir") {
  const dir = mkdtempSync(join(tmpdir(), `seqgate-test-${label}-`));
  chmodSync(dir, 0o755);
  const remove = () => rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
  onCleanup(remove);
  onExit(remove);
  return dir;
}

process.on("exit", () => lastResorts.reverse().forEach((step) => step()));
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
  process.on(signal, () => process.exit(128 + constants.signals[signal]));
}
