// Runs that break no guarantee, and still must not pass.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { GATEWAY_BIN, scenario, tempDir, until } from "../support/index.js";
import { SHORT_CHAOS, loadtest, privately, report } from "./loadtest.js";

/** A `--gateway-bin` whose second node is killed by `crash` once it has a client. */
function gatewayThatCrashes() {
  const dir = tempDir("crash");
  const [bin, record] = [join(dir, "gateway"), join(dir, "node-2")];
  const script = `#!/bin/sh
case "$*" in *node-2*) echo "$$ $3 $SEQGATE_API_KEY" >'${record}' ;; esac
exec '${GATEWAY_BIN}' "$@"
`;
  writeFileSync(bin, script, { mode: 0o755 });
  const crash = async () => {
    const [, pid, address, key] = await until(() => readFileSync(record, "utf8").match(/^([1-9]\d+) (\S+) (\S+)\n/));
    const metrics = () => fetch(`http://${address}/metrics`, { headers: { authorization: `Bearer ${key}` } });
    await until(async () => /^seqgate_connections\S* [1-9]/m.test(await (await metrics()).text()));
    process.kill(Number(pid), "SIGKILL");
  };
  return { bin, crash };
}

for (const command of ["soak", "users"]) {
  scenario(`a node that ends by itself ends a ${command} run with 2, although the other node covers for it`, async () => {
    const { bin, crash } = gatewayThatCrashes();
    const flags = { gatewayBin: bin, store: "postgres-only", clients: 4, rate: 20, duration: "8s" };
    const [{ code, stdout, stderr }] = await Promise.all([loadtest(command, flags), crash()]);
    assert.equal(code, 2, stdout + stderr);
    assert.match(stderr, /node-2 ended/);
  });
}

scenario("the last events of a chaos run are held to --max-recovery too", async () => {
  const flags = { ...SHORT_CHAOS, events: 20, faults: 0, maxRecovery: "1ns" };
  const { missed } = await report("chaos", { ...privately("embedded"), ...flags }, [3]);
  assert.match(missed.join(), /^the last events came in/);
});
