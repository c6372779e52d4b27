// Starts a throwaway Postgres and a gateway, so that the example needs one command. A real app has no such file.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

/** @import { SpawnOptions } from "node:child_process" */
/** @import { AddressInfo } from "node:net" */

const REPOSITORY = fileURLToPath(new URL("../../..", import.meta.url));
const DEBIAN_POSTGRES = "/usr/lib/postgresql";

/** @type {(() => unknown)[]} */
const undoSteps = [];

/** Stops what was started, newest first, and removes its data. */
export async function stopServices() {
  while (undoSteps.length > 0) await undoSteps.pop()?.();
}

/** @param {string} name @param {string[]} directories Searched before the PATH. @param {string} advice */
function findProgram(name, directories, advice) {
  const candidates = [...directories, ...(process.env.PATH ?? "").split(delimiter)].map((directory) =>
    join(directory, name),
  );
  const path = candidates.find(existsSync);
  if (!path) throw new Error(`${name} was not found. ${advice}`);
  return path;
}

function temporaryDirectory() {
  const directory = mkdtempSync(join(tmpdir(), "seqgate-orders-"));
  undoSteps.push(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

async function freePort() {
  const probe = createServer().listen(0, "127.0.0.1");
  await once(probe, "listening");
  const { port } = /** @type {AddressInfo} */ (probe.address());
  await once(probe.close(), "close");
  return port;
}

/**
 * Starts a server and waits until its output matches `ready`.
 * @param {string} program @param {string[]} args @param {SpawnOptions} options @param {RegExp} ready
 * @returns {Promise<RegExpExecArray>}
 */
function start(program, args, options, ready) {
  // In a process group of its own, Ctrl-C does not stop it before the shop.
  const child = spawn(program, args, { ...options, detached: true });
  const ended = new Promise((done) => child.on("close", done));
  undoSteps.push(() => (child.kill("SIGINT"), ended));
  return new Promise((resolve, reject) => {
    let output = "";
    for (const stream of [child.stdout, child.stderr]) {
      stream?.on("data", (chunk) => {
        output = (output + chunk).slice(-4000);
        const match = ready.exec(output);
        if (match) resolve(match);
      });
    }
    child.on("error", reject);
    void ended.then(() => reject(new Error(`${program} ended:\n${output}`)));
  });
}

/** @returns {Promise<string>} Its URL. */
export async function startPostgres() {
  const versions = existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES).reverse() : [];
  const directories = versions.map((version) => join(DEBIAN_POSTGRES, version, "bin"));
  const program = (/** @type {string} */ name) =>
    findProgram(name, directories, "Install Postgres, or set DATABASE_URL.");
  const data = temporaryDirectory();
  /** @type {SpawnOptions} */
  const options = { cwd: data, env: { ...process.env, LC_ALL: "C" } };
  // Postgres refuses to run as root.
  if (process.getuid?.() === 0) {
    const [uid, gid] = ["-u", "-g"].map((flag) => Number(execFileSync("id", [flag, "nobody"])));
    chownSync(data, uid, gid);
    Object.assign(options, { uid, gid });
  }
  execFileSync(program("initdb"), ["-D", data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"], options);
  const port = await freePort();
  await start(
    program("postgres"),
    ["-D", data, "-h", "127.0.0.1", "-p", String(port), "-k", ""],
    options,
    /ready to accept connections/,
  );
  return `postgres://postgres@127.0.0.1:${port}/postgres`;
}

/** @param {Record<string, string>} settings Its SEQGATE_ variables. @returns {Promise<string>} Its URL. */
export async function startGateway(settings) {
  const built = ["release", "debug"].map((profile) => join(REPOSITORY, "target", profile));
  const { GATEWAY_BIN } = process.env;
  const program = GATEWAY_BIN
    ? resolve(REPOSITORY, GATEWAY_BIN)
    : findProgram("seqgate", built, "Run `cargo build`, or set GATEWAY_BIN.");
  const args = ["serve", "--listen", "127.0.0.1:0", "--drain", "0s", "--data-dir", temporaryDirectory()];
  const [, url] = await start(program, args, { env: { ...process.env, ...settings } }, /is listening on (\S+)\n/);
  return url;
}
