import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { REPO_ROOT, seqgate } from "../support/index.js";

test("docs/cli.md names every flag, and no other", async () => {
  const flags = (text) => [...new Set(text.match(/--[a-z][a-z-]+/g))].filter((flag) => flag !== "--help").sort();
  const commands = ["serve", "token", "publish", "tail", "top", "migrate"];
  const helps = await Promise.all(commands.map(async (command) => (await seqgate([command, "--help"])).stdout));
  assert.deepEqual(flags(readFileSync(join(REPO_ROOT, "docs/cli.md"), "utf8")), flags(helps.join("\n")));
});
