// Child processes with captured output, which never outlive the test that started them.
import { execFileSync, spawn } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import { onCleanup, onExit } from "./cleanup.js";
import { PATIENCE, until } from "./until.js";

/** The full path of a program. A missing one fails the test. */
export function findProgram(name, extraDirs = []) {
  const dirs = [...extraDirs, ...process.env.PATH.split(delimiter), "/usr/sbin"];
  const path = dirs.map((dir) => join(dir, name)).find(existsSync);
  if (!path) throw new Error(`${name} is not installed; scripts/test installs what the tests need`);
  return path;
}

/** Spawn options for servers that refuse to run as root. */
export function unprivileged() {
  if (process.getuid() !== 0) return {};
  const id = (flag) => Number(execFileSync("id", [flag, "nobody"]));
  return { uid: id("-u"), gid: id("-g"), cwd: "/" };
}

/** A running program. `stdout` and `stderr` grow as it writes. */
export class Child {
  stdout = "";
  stderr = "";
  /** @type {{ code: number | null, signal: string | null } | undefined} */
  exit;

  /**
   * @param {string} command
   * @param {string[]} [args]
   * @param {import("node:child_process").SpawnOptions & { input?: string | Buffer, endWith?: string }} [options]
   *   `env` adds to the environment, from which SEQGATE_ variables are removed. `endWith` is the signal for clean-up.
   */
  constructor(command, args = [], { env, input, endWith = "SIGKILL", ...options } = {}) {
    const inherited = Object.entries(process.env).filter(([name]) => !/^(SEQGATE_|NODE_TEST_)/.test(name));
    this.command = command;
    this.process = spawn(command, args.map(String), { ...options, env: { ...Object.fromEntries(inherited), ...env } });
    this.pid = this.process.pid;
    this.process.stdout?.setEncoding("utf8").on("data", (text) => (this.stdout += text));
    this.process.stderr?.setEncoding("utf8").on("data", (text) => (this.stderr += text));
    this.process.on("error", (error) => (this.stderr += error.message));
    // A program may exit without reading its input.
    this.process.stdin?.on("error", () => {});
    if (input !== undefined) this.process.stdin.end(input);
    /** Settles with `exit` once the program has ended and its output is complete. */
    this.exited = new Promise((resolve) => {
      this.process.on("close", (code, signal) => resolve((this.exit = { code, signal })));
    });
    onCleanup(() => this.kill(endWith));
    onExit(() => this.signal(endWith));
  }

  get output() {
    return this.stdout + this.stderr;
  }

  /** Sends a signal without waiting. */
  signal(name) {
    if (this.pid !== undefined) this.process.kill(name);
  }

  /** Stops the program. SIGSTOP reaches one thread first, and the others run on until that one gets a core. */
  async freeze() {
    this.signal("SIGSTOP");
    const threads = `/proc/${this.pid}/task`;
    const stopped = (id) => /^State:\s+T/m.test(readFileSync(join(threads, id, "status"), "utf8"));
    await until(() => readdirSync(threads).every(stopped), { what: "every thread to stop", interval: 1 });
  }

  /** Sends a signal, wakes the program if it is frozen, and waits for it to end. */
  kill(name = "SIGKILL") {
    this.signal(name);
    this.signal("SIGCONT");
    return this.finished();
  }

  /** Waits for the program to end by itself. */
  async finished(timeout = PATIENCE) {
    let timer;
    await Promise.race([this.exited, new Promise((resolve) => (timer = setTimeout(resolve, timeout)))]);
    clearTimeout(timer);
    if (!this.exit) throw new Error(`${this.command} still runs after ${timeout} ms:\n${this.output.slice(-4000)}`);
    return this.exit;
  }

  /** Waits until the output matches, and returns the match. Fails at once if the program ends first. */
  async printed(pattern, timeout = PATIENCE) {
    await until(() => this.exit || pattern.test(this.output), { timeout, interval: 10 }).catch(() => {});
    const match = this.output.match(pattern);
    if (!match) throw new Error(`${this.command} did not print ${pattern}:\n${this.output.slice(-4000)}`);
    return match;
  }
}

/**
 * Runs a program to its end. Options are those of `Child`, and `timeout`.
 * @returns {Promise<{ code: number | null, stdout: string, stderr: string }>}
 */
export async function run(command, args, { timeout, ...options } = {}) {
  const child = new Child(command, args, { input: "", ...options });
  const { code } = await child.finished(timeout);
  return { code, stdout: child.stdout, stderr: child.stderr };
}

/** Like `run`, but any exit code other than 0 throws. Returns stdout. */
export async function runOk(command, args, options) {
  const { code, stdout, stderr } = await run(command, args, options);
  if (code !== 0) throw new Error(`${command} ${args.join(" ")} exited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}
