import assert from "node:assert/strict";
import { describe } from "node:test";
import {
  assertLog, makeCertificates, scenario, seqgate, shared, startGateway, startPostgres, startRedis, until, xadd,
} from "../support/index.js";

const password = "p@ss/w:rd#1";
const servers = shared(async () => {
  const [postgres, redis] = await Promise.all([startPostgres({ tls: true, password }), startRedis({ tls: true, password })]);
  return { postgres, redis };
});
const verified = (url, ca) => `${url}?sslmode=verify-full&sslrootcert=${ca}`;

function assertNoPassword(text) {
  for (const form of [password, encodeURIComponent(password)]) assert.ok(!text.includes(form), text);
}

describe("servers with TLS and passwords", () => {
  scenario("all three ways in work, and no password is shown", async () => {
    const { postgres, redis } = await servers();
    const database = await postgres.createDatabase();
    const gateway = await startGateway({
      databaseUrl: verified(database.url, postgres.tls.ca),
      redisUrl: redis.url,
      logLevel: "debug",
      env: { SSL_CERT_FILE: redis.tls.ca },
    });
    const socket = await gateway.watch("a");
    await gateway.publish({ channel: "a", type: "a", id: "http" });
    await database.query("select seqgate.publish('a', 'a', null, 'outbox')");
    await socket.received(2);
    await xadd(redis.client, { channel: "a", type: "a", id: "stream" });
    assertLog(await socket.received(3), ["http", "outbox", "stream"]);
    assertNoPassword(gateway.logs + gateway.child.stdout + JSON.stringify(await gateway.stats()));
  });

  scenario("sslmode=require needs no CA", async () => {
    const database = await (await servers()).postgres.createDatabase();
    await (await startGateway({ databaseUrl: `${database.url}?sslmode=require` })).fill("a", 1);
  });

  scenario("a wrong Postgres password or CA stops the start with one line that says which", async () => {
    const { admin, tls } = (await servers()).postgres;
    const cases = [
      [verified(admin.urlWith({ password: `${password}x` }), tls.ca), /password/],
      [verified(admin.url, (await makeCertificates()).ca), /certificate/i],
    ];
    for (const [url, cause] of cases) {
      const { code, stderr } = await seqgate(["serve", "--listen=127.0.0.1:0", `--database-url=${url}`]);
      assert.equal(code, 1);
      assert.match(stderr, /^error: [^\n]+\n$/);
      assert.match(stderr, cause);
      assertNoPassword(stderr);
    }
  });

  scenario("a wrong Redis password or CA is logged, and the gateway serves without Redis", async () => {
    const { redis } = await servers();
    const cases = [
      [redis.urlWith({ password: `${password}x` }), redis.tls.ca, /password|auth/i],
      [redis.url, (await makeCertificates()).ca, /certificate/i],
    ];
    for (const [redisUrl, ca, cause] of cases) {
      const gateway = await startGateway({ redisUrl, env: { SSL_CERT_FILE: ca } });
      await until(() => cause.test(gateway.logs));
      assert.equal((await gateway.stats()).redis.up, false);
      await gateway.fill("a", 1);
      assertNoPassword(gateway.logs);
    }
  });
});
