import assert from "node:assert/strict";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe } from "node:test";
import { jwtVerify } from "jose";
import {
  Child, GATEWAY_BIN, JWT_SECRET, assertProblem, createDatabase, freePort, request, scenario, seqgate, sharedPostgres,
  startGateway, startHttpServer, tempDir, token,
} from "../support/index.js";

/** Starts the binary with no arguments in `cwd`. Only the port differs from a first run. */
async function serveIn(cwd) {
  const child = new Child(GATEWAY_BIN, [], { cwd, env: { SEQGATE_LISTEN: "127.0.0.1:0" } });
  const [, url] = await child.printed(/^seqgate is listening on (http:\/\/127\.0\.0\.1:\d+)\n/);
  const secret = (name) => readFileSync(join(cwd, "seqgate-data", name), "utf8").trim();
  return { child, url, apiKey: secret("api-key"), jwtSecret: secret("jwt-secret") };
}

async function assertFailsInOneLine(args, ...patterns) {
  const { code, stdout, stderr } = await seqgate(["serve", ...args], { env: { SEQGATE_LISTEN: "127.0.0.1:0", RUST_BACKTRACE: "1" } });
  assert.equal(code, 1, stderr);
  assert.equal(stdout, "");
  assert.match(stderr, /^error: [^\n]+\n$/);
  for (const pattern of patterns) assert.match(stderr, pattern);
  return stderr;
}

describe("a first run", () => {
  scenario("it serves with no arguments, and says what to type next", async () => {
    const { child, url } = await serveIn(tempDir());
    await child.printed(/seqgate (publish|tail|token)|curl /);
    for (const path of ["/healthz", "/readyz"]) assert.equal((await request("GET", url + path)).status, 200);
    assertProblem(await request("GET", `${url}/no-such-route`), 404, "not_found");
  });

  scenario("its secrets are random, private to their owner, and kept across restarts", async () => {
    const cwd = tempDir();
    const [first, other] = [await serveIn(cwd), await serveIn(tempDir())];
    for (const name of ["api-key", "jwt-secret"]) assert.equal(statSync(join(cwd, "seqgate-data", name)).mode & 0o777, 0o600);
    const secrets = [first.apiKey, first.jwtSecret, other.apiKey, other.jwtSecret];
    assert.equal(new Set(secrets).size, 4);
    for (const secret of secrets) assert.ok(secret.length >= 32 && !first.child.output.includes(secret));
    await first.child.kill();
    const { url, jwtSecret } = await serveIn(cwd);
    assert.equal(jwtSecret, first.jwtSecret);
    assert.equal((await request("POST", `${url}/events`, { token: first.apiKey, body: { channel: "a", type: "a" } })).status, 200);
  });

  scenario("an empty secret counts as not given, and is never a credential", async () => {
    const gateway = await startGateway({ apiKey: "", jwtSecret: "" });
    const read = (credential) => gateway.get("/notifications?channel=user:42", { headers: { authorization: `Bearer ${credential}` } });
    assertProblem(await read(""), 401, "unauthorized");
    // HMAC pads its key with zeros, so this is the signature of an empty key.
    assertProblem(await read(await token("42", {}, { key: "\0" })), 401, "unauthorized");
    assert.equal((await read(readFileSync(join(gateway.dataDir, "api-key"), "utf8").trim())).status, 200);
  });

  scenario("`token` beside it needs no flags", async () => {
    const cwd = tempDir();
    const { url } = await serveIn(cwd);
    const { stdout } = await seqgate(["token", "--user", "42"], { cwd });
    assert.equal((await request("GET", `${url}/notifications`, { token: stdout.trim() })).body.channel, "user:42");
  });

  scenario("`token` writes the grants and the lifetime that it is given", async () => {
    const args = "token --user 42 --channel news --channel team:* --publish chat --ttl 90s --jwt-secret".split(" ");
    const { stdout } = await seqgate([...args, JWT_SECRET]);
    const { sub, channels, publish, iat, exp } = (await jwtVerify(stdout.trim(), Buffer.from(JWT_SECRET))).payload;
    assert.deepEqual([sub, channels, publish], ["42", ["news", "team:*"], ["chat"]]);
    // `exp` is rounded up to a whole second.
    assert.ok(exp - iat >= 90 && exp - iat <= 91, `it lasts ${exp - iat} s`);
  });
});

describe("a start that fails", () => {
  scenario("a port in use is named, with the flag that changes it", async () => {
    const { port } = await startHttpServer(() => {});
    await assertFailsInOneLine([`--listen=127.0.0.1:${port}`], new RegExp(`${port}`), /--listen/);
  });

  scenario("a database that cannot be reached is named, and its password is not", async () => {
    const port = await freePort();
    const line = await assertFailsInOneLine([`--database-url=postgres://app:hunter2@127.0.0.1:${port}/app`], new RegExp(`${port}`), /--database-url/);
    assert.doesNotMatch(line, /hunter2/);
  });

  scenario("a database that does not exist is named", async () => {
    const { admin } = await sharedPostgres();
    await assertFailsInOneLine([`--database-url=${admin.url}_misspelt`], /postgres_misspelt/);
  });

  scenario("a second process on the same data directory is refused, and the first goes on", async () => {
    const gateway = await startGateway();
    await assertFailsInOneLine([`--data-dir=${gateway.dataDir}`], /another/i);
    await gateway.fill("a", 1);
  });

  scenario("a data directory that is a file, and a public key that is no key, are named", async () => {
    const file = join(tempDir(), "notes.txt");
    writeFileSync(file, "notes");
    await assertFailsInOneLine([`--data-dir=${file}`], /notes\.txt/);
    await assertFailsInOneLine([`--jwt-public-key=${file}`], /--jwt-public-key/);
  });

  scenario("a bad flag or value is named, with exit code 2", async () => {
    for (const flag of ["--retentoin=1d", "--retention=soon", "--listen=nowhere", "--max-payload=big"]) {
      const { code, stderr } = await seqgate(["serve", flag], { env: { SEQGATE_LISTEN: "127.0.0.1:0" } });
      assert.equal(code, 2, `${flag}: ${stderr}`);
      assert.match(stderr, new RegExp(`^error: .*${flag.split("=")[0]}`));
    }
  });

  scenario("a URL of the wrong kind is refused by its flag, without its password", async () => {
    for (const flag of ["--database-url", "--redis-url", "--outbox-url"]) {
      const { code, stderr } = await seqgate(["serve", "--listen=127.0.0.1:0", `${flag}=mysql://app:hunter2@127.0.0.1:${await freePort()}/app`]);
      assert.notEqual(code, 0);
      assert.match(stderr, new RegExp(`^error: .*${flag}`));
      assert.doesNotMatch(stderr, /hunter2/);
    }
  });
});

describe("migrations", () => {
  const outsideSchema = `select count(*)::int from (select relnamespace from pg_class union all select pronamespace from pg_proc) o
    where relnamespace::regnamespace::text not in ('seqgate', 'pg_catalog', 'pg_toast', 'information_schema')`;

  scenario("`migrate` prepares a database, touches only its own schema, and can run again", async () => {
    const database = await createDatabase();
    const migrate = async () => assert.equal((await seqgate(["migrate", "--database-url", database.url])).code, 0);
    await migrate();
    assert.equal(await database.value(outsideSchema), 0);
    await database.query("select seqgate.publish('a', 'early')");
    await migrate();
    const gateway = await startGateway({ databaseUrl: database.url });
    assert.equal((await (await gateway.watch("a")).received(1))[0].type, "early");
  });

  scenario("a role that owns only its database can run the gateway", async () => {
    const database = await createDatabase();
    await database.query(`create role gateway login; alter database ${database.name} owner to gateway`);
    const gateway = await startGateway({ databaseUrl: database.urlWith({ user: "gateway" }).replace("postgres:", "postgresql:") });
    await gateway.fill("a", 2);
    assert.equal((await gateway.history("a")).length, 2);
  });
});
