// Someone who follows the manual: a directory of their own, a gateway with no flags, and a shell.
// A snippet runs as it is written, but for the gateway's address.
import assert from "node:assert/strict";
import { mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { Child, freePort, Gateway, GATEWAY_BIN, postgresProgram, REPO_ROOT, runOk, scenario, tempDir, until } from "../support/index.js";
import { snippets } from "./markdown.js";

export class Reader {
  dir = tempDir("reader");

  /** @param {Record<string, string>} env what the reader has exported */
  constructor(port, env) {
    const bin = join(this.dir, "target/release");
    mkdirSync(bin, { recursive: true });
    symlinkSync(GATEWAY_BIN, join(bin, "seqgate"));
    symlinkSync(join(REPO_ROOT, "node_modules"), join(this.dir, "node_modules"));
    this.address = `127.0.0.1:${port}`;
    this.env = { PATH: [bin, dirname(postgresProgram("pg_dump")), process.env.PATH].join(delimiter), SEQGATE_LISTEN: this.address, SEQGATE_DRAIN: "0s", ...env };
    this.gateway = new Gateway(port, {});
  }

  local(code) {
    return code.replaceAll("127.0.0.1:8080", this.address);
  }

  secret(name) {
    return readFileSync(join(this.dir, "seqgate-data", name), "utf8");
  }

  /** Runs a script whose last line starts a gateway, which `this.gateway` then talks to. */
  async serve(script = "seqgate") {
    const replacingTheShell = script.replace(/^seqgate( serve|$)/m, "exec $&");
    this.gateway.child = new Child("bash", ["-ec", replacingTheShell], { cwd: this.dir, env: this.env });
    await this.gateway.child.printed(/In another terminal/);
    assert.equal(this.secret("url").trim(), this.gateway.url);
    this.gateway.apiKey = this.secret("api-key");
    return this.gateway;
  }

  /** Runs a program with `code` on its standard input, and returns its output. */
  feed(command, args, code, env) {
    return runOk(command, args, { input: this.local(code), cwd: this.dir, env: { ...this.env, ...env } });
  }

  shell(script) {
    return this.feed("bash", ["-euo", "pipefail", "-c", this.local(script)], "");
  }

  /** Types the commands of a `console` block. Each must print what follows it; one that ends in ^C need not end. */
  async replay(transcript) {
    for (const step of this.local(transcript).split(/^\$ /m).slice(1)) {
      const [, command, shown, endless] = step.match(/^(.*\n(?: +.*\n)*)([^]*?)(\^C\n)?$/);
      const script = `set -aeo pipefail; touch variables; . ./variables; exec 2>&1\n${endless ? "exec " : ""}${command}export -p >variables`;
      const child = new Child("bash", ["-c", script], { input: "", cwd: this.dir, env: this.env });
      const expected = pattern(shown);
      if (endless) await until(() => child.exit || expected.test(child.output.trim())).catch(() => {});
      else assert.equal((await child.finished()).code, 0, command + child.output);
      assert.match(child.output.trim(), expected, `${command}printed ${child.output}\ninstead of ${shown}`);
      await child.kill();
    }
  }
}

function pattern(shown) {
  const literals = shown.trim().split("…").map((text) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  return new RegExp(`^${literals.join(".*")}$`);
}

export const newReader = async (env = {}) => new Reader(await freePort(), env);

/** A reader whose gateway runs. */
export async function readerWithGateway(env) {
  const reader = await newReader(env);
  await reader.serve();
  return reader;
}

/**
 * Declares the tests of a page. Its `console` blocks are replayed in order. All other code goes to
 * the check named `<heading> (<language>)`, and code with no check fails.
 * @param {string} page
 * @param {Record<string, (...blocks: string[]) => Promise<void>>} checks
 */
export function followPage(page, checks) {
  const groups = new Map();
  for (const { heading, language, code } of snippets(page)) {
    const name = ["console", "json"].includes(language) ? language : `${heading} (${language})`;
    groups.set(name, [...(groups.get(name) ?? []), code]);
  }
  const all = { ...(groups.has("console") && { console: replayAll }), ...checks };
  for (const name of new Set([...groups.keys(), ...Object.keys(all)])) {
    scenario(`${page} is true to its code: ${name}`, async () => {
      assert.ok(all[name], "the page has code that no check runs");
      assert.ok(groups.has(name), "the page no longer has this code");
      await all[name](...groups.get(name));
    });
  }
}

async function replayAll(...transcripts) {
  const reader = await readerWithGateway();
  for (const transcript of transcripts) await reader.replay(transcript);
}
