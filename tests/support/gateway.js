// The real binary as a child process, with shortcuts for what most tests ask of it.
import assert from "node:assert/strict";
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { tempDir, thisScope } from "./cleanup.js";
import { request } from "./http.js";
import { freePort } from "./ports.js";
import { Child, run } from "./process.js";
import { connect } from "./socket.js";
import { API_KEY, JWT_SECRET } from "./tokens.js";

export const REPO_ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const GATEWAY_BIN = resolve(REPO_ROOT, process.env.GATEWAY_BIN ?? "target/debug/seqgate");
export const LOADTEST_BIN = resolve(REPO_ROOT, process.env.LOADTEST_BIN ?? "target/debug/loadtest");

/**
 * Flags by their camelCase names: `{ bufferTtl: "1s", noRelay: true, stream: ["a", "b"] }`.
 * `null` or `undefined` leaves a flag out.
 * @typedef {Record<string, string | number | boolean | string[] | null | undefined>} Flags
 */

/** @param {Flags} flags */
export function toArgs(flags) {
  return Object.entries(flags).flatMap(([name, values]) => {
    const flag = `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    const given = [values].flat().filter((value) => value !== null && value !== undefined && value !== false);
    return given.map((value) => (value === true ? flag : `${flag}=${value}`));
  });
}

/** Runs a `seqgate` command to its end, by default in an empty directory. Options are those of `run`. */
export const seqgate = (args, options) => run(GATEWAY_BIN, args, { cwd: tempDir("cwd"), ...options });

export class Gateway {
  #inOwnScope = thisScope();
  #earlierLogs = "";

  constructor(port, flags, env) {
    this.port = port;
    this.url = `http://127.0.0.1:${port}`;
    this.flags = flags;
    this.env = env;
    this.dataDir = flags.dataDir;
    this.apiKey = [flags.apiKey].flat()[0];
  }

  /** Everything written to stderr, over all restarts. */
  get logs() {
    return this.#earlierLogs + (this.child?.stderr ?? "");
  }

  get pid() {
    return this.child.pid;
  }

  /** Starts it on the same port and data as before. `changes` are flags that differ from now on. */
  async start(changes = {}) {
    Object.assign(this.flags, changes);
    this.#earlierLogs = this.logs;
    this.child = this.#inOwnScope(() => new Child(GATEWAY_BIN, ["serve", ...toArgs(this.flags)], { env: this.env }));
    await this.child.printed(/seqgate is listening on \S+\n/);
  }

  /** `kill -9`. */
  kill() {
    return this.child.kill("SIGKILL");
  }

  /** SIGTERM. Returns `{ code, signal }`. */
  stop() {
    return this.child.kill("SIGTERM");
  }

  /** `kill -9`, then `start`. */
  async restart(changes) {
    await this.kill();
    await this.start(changes);
  }

  freeze() {
    return this.child.freeze();
  }

  thaw() {
    this.child.signal("SIGCONT");
  }

  /** A request with the API key, unless `token` names another credential (`null`: none). See `request`. */
  request(method, path, options = {}) {
    return request(method, this.url + path, { token: this.apiKey, ...options });
  }

  get(path, options) {
    return this.request("GET", path, options);
  }

  post(path, body, options) {
    return this.request("POST", path, { body, ...options });
  }

  /** Posts one event, a batch or raw text to `/events`, expects 200 and returns the answer's body. */
  async publish(body, options) {
    return ok(await this.post("/events", body, options));
  }

  /** Publishes `count` events of type `tick` with the payloads `{ n: 1 }`, `{ n: 2 }`… */
  async fill(channel, count) {
    for (let done = 0; done < count; done += 1000) {
      const length = Math.min(1000, count - done);
      await this.publish(Array.from({ length }, (_, index) => ({ channel, type: "tick", payload: { n: done + index + 1 } })));
    }
  }

  /** One page of `GET /notifications`, which must be a 200. */
  async page(query, options) {
    return ok(await this.get(`/notifications?${new URLSearchParams(query)}`, options));
  }

  async head(channel) {
    return (await this.page({ channel, limit: 0 })).head;
  }

  /** Every retained event of a channel. */
  async history(channel) {
    const events = [];
    for (let page = { nextSince: 0, hasMore: true }; page.hasMore; ) {
      page = await this.page({ channel, since: page.nextSince, limit: 1000 });
      events.push(...page.notifications);
    }
    return events;
  }

  async stats() {
    return ok(await this.get("/admin/stats"));
  }

  async deadLetters() {
    return ok(await this.get("/admin/dead-letters")).deadLetters;
  }

  /** A sample of `/metrics` by its name and labels as printed, or 0 if there is none yet. */
  async metric(series) {
    const { status, text } = await this.get("/metrics");
    assert.equal(status, 200, text);
    const line = text.split("\n").find((candidate) => candidate.startsWith(`${series} `));
    return line ? Number(line.slice(series.length)) : 0;
  }

  /** A socket that has been welcomed: with the API key, unless `hello` has a token. See `connect`. */
  connect(hello = {}) {
    return connect(this, { token: this.apiKey, ...hello });
  }

  /** A socket with the API key that is subscribed to `channel`, by default from its start. */
  async watch(channel, options = {}) {
    const socket = await this.connect();
    await socket.subscribe({ channel, lastSeq: 0, ...options });
    return socket;
  }
}

function ok(answer) {
  assert.equal(answer.status, 200, `${answer.status} ${answer.text}`);
  return answer.body;
}

/**
 * Starts a gateway: embedded, unless the flags have `databaseUrl`.
 * @param {Flags & { env?: Record<string, string> }} [options]
 */
export async function startGateway({ env, ...flags } = {}) {
  const port = await freePort();
  const defaults = { listen: `127.0.0.1:${port}`, dataDir: tempDir("data"), apiKey: API_KEY, jwtSecret: JWT_SECRET, drain: "0s" };
  const gateway = new Gateway(port, { ...defaults, ...flags }, env);
  await gateway.start();
  return gateway;
}
