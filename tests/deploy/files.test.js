// What can be checked of the container files without a Docker engine.
import assert from "node:assert/strict";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { findProgram, REPO_ROOT, run, runOk, tempDir } from "../support/index.js";
import { composeServices, MAKE_ENV, makeEnv, readRepoFile } from "./compose.js";

const runTool = (name, ...args) =>
  runOk(findProgram(name, [join(REPO_ROOT, ".tools/bin")]), args, { cwd: REPO_ROOT, timeout: 120_000 });

test("hadolint has nothing to say about the Dockerfile", async () => {
  assert.equal(await runTool("hadolint", "--failure-threshold", "style", "Dockerfile"), "");
});

test("the image does not run as root, and is built with the workspace's Rust version", () => {
  const dockerfile = readRepoFile("Dockerfile");
  assert.match(dockerfile.split(/^FROM /m).at(-1), /^USER [1-9]\d*:/m);
  assert.equal(
    /^FROM rust:([\d.]+)/m.exec(dockerfile)[1],
    /^rust-version = "(.+)"/m.exec(readRepoFile("Cargo.toml"))[1],
  );
});

test("docker-compose.yml fits the Compose schema", async () => {
  assert.match(
    await runTool("check-jsonschema", "--builtin-schema", "vendor.compose-spec", "docker-compose.yml"),
    /^ok/,
  );
});

test("no secret has a default", async () => {
  const env = await makeEnv();
  assert.equal(Object.keys(env).length, 4);
  for (const name of Object.keys(env)) {
    assert.throws(() => composeServices({ ...env, [name]: "" }), new RegExp(`${name}: run .*make-env.sh`));
  }
});

test("only the proxy has a published port, and that is on loopback", async () => {
  const services = Object.entries(composeServices(await makeEnv()));
  const published = services.flatMap(([name, { ports = [] }]) => ports.map((port) => `${name} ${port}`));
  assert.deepEqual(published, ["proxy 127.0.0.1:8080:8080"]);
});

test("make-env.sh writes private random secrets, and never replaces them", async () => {
  const file = join(tempDir("env"), ".env");
  const secrets = [...Object.values(await makeEnv(file)), ...Object.values(await makeEnv())];
  for (const secret of secrets) assert.match(secret, /^[0-9a-f]{64}$/);
  assert.equal(new Set(secrets).size, 8);
  assert.equal(statSync(file).mode & 0o777, 0o600);

  const before = readFileSync(file, "utf8");
  const again = await run(MAKE_ENV, [file]);
  assert.equal(again.code, 1);
  assert.match(again.stderr, /exists/);
  assert.equal(readFileSync(file, "utf8"), before);
});
