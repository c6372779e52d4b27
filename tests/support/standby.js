// A real streaming replica of a test's Postgres server.
import { chownSync } from "node:fs";
import { join } from "node:path";
import { tempDir, thisScope } from "./cleanup.js";
import { freePort } from "./ports.js";
import { postgresProgram } from "./postgres.js";
import { runOk, unprivileged } from "./process.js";
import { startProxy } from "./proxy.js";
import { until } from "./until.js";

/** A server like `primary`, which follows it through the proxy `link`, so that a test can break replication. */
export async function startStandby(primary) {
  const dir = tempDir("standby");
  const dataDir = join(dir, "data");
  const owner = unprivileged();
  if (owner.uid !== undefined) chownSync(dir, owner.uid, owner.gid);
  const link = await startProxy(primary.port);
  const source = ["-h", "127.0.0.1", "-p", link.port, "-U", "postgres"];
  const options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync"];
  await runOk(postgresProgram("pg_basebackup"), [...source, "-D", dataDir, ...options], { ...owner, timeout: 120_000 });
  const standby = new primary.constructor({
    port: await freePort(),
    dataDir,
    settings: primary.settings,
    inOwnScope: thisScope(),
  });
  await standby.start();

  return Object.assign(standby, {
    link,
    /** Waits until all that the primary has written so far is replayed or, with "receive", only on the standby's disk. */
    async caughtUp(stage = "replay") {
      const written = await primary.admin.value("select pg_current_wal_flush_lsn()");
      await until(() => standby.admin.value(`select pg_last_wal_${stage}_lsn() >= $1`, [written]));
    },
    promote: () => standby.admin.query("select pg_promote()"),
  });
}
