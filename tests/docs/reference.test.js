// Keeps the manual's tables and links in step with what they describe.
import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { REPO_ROOT, scenario, seqgate, startGateway } from "../support/index.js";
import { anchors, readPage, relativeLinks } from "./markdown.js";

function markdownFiles(dir = "") {
  return readdirSync(join(REPO_ROOT, dir), { withFileTypes: true }).flatMap((entry) => {
    const path = join(dir, entry.name);
    if (entry.isDirectory()) return /^(\.|node_modules$|target$|dist$)/.test(entry.name) ? [] : markdownFiles(path);
    return path.endsWith(".md") ? [path] : [];
  });
}

function resolves(page, link) {
  const [path, fragment] = decodeURI(link).split("#");
  const target = path ? join(dirname(page), path) : page;
  if (target.startsWith("..") || !existsSync(join(REPO_ROOT, target))) return false;
  return !fragment || !target.endsWith(".md") || anchors(target).includes(fragment);
}

test("every relative link leads to a file, and to a heading in it", () => {
  const links = markdownFiles().flatMap((page) => relativeLinks(page).map((link) => [page, link]));
  assert.ok(links.length > 50, `only ${links.length} links were found`);
  assert.deepEqual(links.filter(([page, link]) => !resolves(page, link)), []);
});

test("the README links to every page of the manual", () => {
  const linked = relativeLinks("README.md");
  assert.deepEqual(markdownFiles("docs").filter((page) => !linked.includes(page)), []);
});

scenario("the configuration page has every flag of serve, with its default and its variable", async () => {
  const { stdout } = await seqgate(["serve", "--help"]);
  const actual = {};
  for (const entry of stdout.replace(/^ +-h, --help/m, "").split(/^ +(?=--[a-z-]+(?: <|$))/m).slice(1)) {
    const [flag] = entry.match(/^\S+/);
    // A default that comes before the variable is a description, not a value.
    const [, variable, value] = entry.match(/\[env: (\w+)[^\]]*\](?:\s+\[default: ([^\]]+)\])?/) ?? [];
    assert.equal(variable, `SEQGATE_${flag.slice(2).replaceAll("-", "_").toUpperCase()}`);
    actual[flag] = value;
  }
  const rows = readPage("docs/configuration.md").matchAll(/^\| `(--[a-z-]+)` \| (?:`([^`]+)` \|)?/gm);
  assert.ok("--listen" in actual);
  assert.deepEqual(Object.fromEntries([...rows].map(([, flag, value]) => [flag, value])), actual);
});

scenario("the protocol page has every error code", async () => {
  const { text } = await (await startGateway()).get("/metrics");
  const found = (source, pattern) => [...source.matchAll(pattern)].map(([, code]) => code).sort();
  const actual = found(text, /^seqgate_errors_total\{code="(\w+)"\}/gm);
  assert.ok(actual.includes("unavailable"));
  assert.deepEqual(found(readPage("docs/protocol.md"), /^\| `(\w+)` \| [45]\d\d/gm), actual);
});
