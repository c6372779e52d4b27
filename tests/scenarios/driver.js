// One remote control for both SDKs. Each runs in a child process, `js-driver.js` or the cargo example
// `scenario_driver`, which reads commands and writes answers and news, one JSON object a line.
//
// Commands, by `op`:
//   connect {url, token?, clientId?, storeDir?}   without `token` it asks for each one with `tokenWanted`
//   subscribe {name, channel?, lastSeq?, window?, hints?, snapshot?, holdAt?}
//                                                 the handler does not finish seq `holdAt` until `release`
//   subscribeTwice {first, ...}                   subscribes with `first`, unsubscribes and subscribes at once
//   unsubscribe {name} · release · close · inbox {action, ...}
//   publish, publishBatch, commit {events, ...} · openProducer · putSnapshot · receipt
// News: state, trouble, read, readsStale (Rust only), and for a named subscription
// started, event, gap, reset, snapshot, failed.
import assert from "node:assert/strict";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { describe } from "node:test";
import { build } from "esbuild";
import { API_KEY, Child, REPO_ROOT, shared, tempDir, token, until } from "../support/index.js";

export const EXAMPLES_DIR = resolve(REPO_ROOT, process.env.EXAMPLES_DIR ?? "target/debug/examples");

/** Built from the SDK's source, so that a stale or half-written `dist` cannot be what is tested. */
const jsDriver = shared(async () => {
  const outfile = join(tempDir("driver"), "driver.cjs");
  const source = (path) => join(REPO_ROOT, "client-sdk/js/src", path);
  await build({
    entryPoints: [join(REPO_ROOT, "tests/scenarios/js-driver.js")],
    alias: { seqgate: source("index.ts"), "seqgate/publisher": source("publisher/index.ts") },
    bundle: true,
    platform: "node",
    outfile,
  });
  return outfile;
});

class Driver {
  news = [];
  /** Gives the next token, or nothing if the app's backend is to fail. It may be replaced. */
  tokens;
  #calls = 0;

  constructor(child) {
    this.child = child;
    createInterface({ input: child.process.stdout }).on("line", async (line) => {
      const news = JSON.parse(line);
      this.news.push(news);
      if (news.news === "tokenWanted") this.#send({ op: "token", token: await this.tokens() });
    });
  }

  #send(command) {
    this.child.process.stdin.write(`${JSON.stringify(command)}\n`);
  }

  /** Carries out a command. A failure rejects with the SDK's `code` and `message`. */
  async call(op, fields = {}) {
    const call = ++this.#calls;
    this.#send({ ...fields, op, call });
    const { result, error } = await this.waitFor(() => this.news.find((news) => news.answer === call), op);
    if (error) throw Object.assign(new Error(error.message), error);
    return result;
  }

  async waitFor(condition, what = String(condition)) {
    await until(() => this.child.exit || condition(), { interval: 10 }).catch(() => {});
    const value = condition();
    assert.ok(value, `waited for ${what}\n${this.child.stdout.slice(-1500)}${this.child.stderr}`);
    return value;
  }

  all(kind) {
    return this.news.filter(({ news }) => news === kind);
  }

  /** Waits until the client is in a state: `connected` (by WebSocket), `polling` or `reconnecting`. */
  reaches(state) {
    return this.waitFor(() => this.all("state").at(-1)?.state === state, state);
  }

  /** Subscribes, and waits until the gateway has accepted. Returns the `started` news. */
  async subscribe({ name = "main", ...options } = {}) {
    await this.call("subscribe", { name, ...options });
    return this.waitFor(() => this.all("started").find((news) => news.name === name), `${name} to start`);
  }

  /** What a handler was given, in short: `3` for an event, `"gap 1-2"`, `"reset"`, `"snapshot 5"`, `"failed forbidden"`. */
  story(name = "main") {
    const words = {
      event: ({ seq }) => seq,
      gap: ({ from, to }) => `gap ${from}-${to}`,
      reset: () => "reset",
      snapshot: ({ asOf }) => `snapshot ${asOf}`,
      failed: ({ error }) => `failed ${error.code}`,
    };
    return this.news.filter((news) => news.name === name).flatMap((news) => words[news.news]?.(news) ?? []);
  }

  /** Waits until the story is as long as `expected`, and checks that it is exactly that. */
  async expect(expected, name = "main") {
    await this.waitFor(() => this.story(name).length >= expected.length, `${name} to be told ${expected}`);
    assert.deepEqual(this.story(name), expected);
  }
}

class Sdk {
  constructor(name) {
    this.name = name;
  }

  get other() {
    return new Sdk(this.name === "js" ? "rust" : "js");
  }

  async start(env) {
    const [command, ...args] = this.name === "js" ? [process.execPath, await jsDriver()] : [join(EXAMPLES_DIR, "scenario_driver")];
    return new Driver(new Child(command, args, { env }));
  }

  /** A client of `target` (anything with a `url`), with fresh tokens for `user` unless `token` or `tokens` is given. */
  async connect(target, { user, tokens = () => token(user), env, ...options }) {
    const driver = await this.start(env);
    driver.tokens = tokens;
    await driver.call("connect", { url: target.url, ...options });
    return driver;
  }

  /** A function that makes the publisher's calls to `target`, with the API key. */
  async backend(target) {
    const driver = await this.start();
    return (op, fields) => driver.call(op, { url: target.url, apiKey: API_KEY, ...fields });
  }
}

/** Declares a suite for each SDK. `SDK=js` or `SDK=rust` in the environment picks one. */
export function onBothSdks(title, suite) {
  const names = process.env.SDK ? [process.env.SDK] : ["js", "rust"];
  assert.ok(["js", "rust"].includes(names[0]), "SDK must be js or rust");
  // Most scenarios wait on timers, such as a backoff or a heartbeat, so several run at once.
  for (const name of names) describe(`${title} (${name})`, { concurrency: 4 }, () => suite(new Sdk(name)));
}
