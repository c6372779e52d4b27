import assert from "node:assert/strict";
import {
  API_KEY,
  freePort,
  JWT_SECRET,
  openSocket,
  scenario,
  seqgate,
  startGateway,
  startPostgres,
  startRedis,
  token,
  until,
} from "../support/index.js";
import { named } from "../support/outages.js";
import { startWebhook } from "../support/webhook.js";

const HOSTILE = "\u001b[2J\u0007\r\nERROR forged line\u009b\u007f";
const lines = (gateway) => gateway.logs.trimEnd().split("\n");

/** Puts `HOSTILE` wherever a caller's text could reach a log. */
async function sendHostileText(gateway, redis) {
  await gateway.post("/events", { channel: HOSTILE, type: "note" });
  await gateway.post("/events", { channel: "news", type: "note", [HOSTILE]: 1 });
  await gateway.get(`/${encodeURIComponent(HOSTILE)}?${new URLSearchParams({ [HOSTILE]: HOSTILE })}`);
  await gateway.get("/notifications", { token: await token(HOSTILE, {}, { kid: HOSTILE }) });
  await gateway.post("/admin/revoke", { user: HOSTILE });
  await gateway.post(`/producers/${encodeURIComponent(HOSTILE)}`);
  const socket = await gateway.connect();
  socket.send({ type: HOSTILE });
  await socket.next("$error");
  await redis.client.xadd("seqgate:outbox", "*", "channel", "news", "type", "note", HOSTILE, HOSTILE);
  await until(async () => (await gateway.deadLetters()).length === 1);
}

scenario("JSON logs are one object a line, and a request's lines carry the id that its answer has", async () => {
  const gateway = await startGateway({ logFormat: "json", logLevel: "debug" });
  const answers = [
    await gateway.post("/events", named("news", "a")),
    await gateway.post("/events", "{"),
    await gateway.get("/nowhere"),
  ];
  await gateway.stop();
  for (const entry of lines(gateway).map((line) => JSON.parse(line))) assert.ok(Date.parse(entry.timestamp) > 0 && entry.level);
  const ids = answers.map(({ headers }) => headers["x-request-id"]);
  assert.equal(new Set(ids).size, 3);
  for (const id of ids) assert.ok(id && gateway.logs.includes(id), `no line has the request id ${id}`);
});

scenario("ordinary traffic writes no lines at the default level", async () => {
  const gateway = await startGateway();
  const socket = await gateway.watch("news");
  for (let n = 0; n < 50; n++) await gateway.publish({ channel: "news", type: "note" });
  await socket.received(50);
  await gateway.stop();
  assert.ok(lines(gateway).length < 15, gateway.logs);
});

for (const logFormat of ["text", "json"]) {
  scenario(`${logFormat} logs hold no control character or line that a caller wrote`, async () => {
    const redis = await startRedis();
    const gateway = await startGateway({ logFormat, logLevel: "trace", redisUrl: redis.url });
    await sendHostileText(gateway, redis);
    await gateway.stop();
    assert.match(gateway.logs, /\/events/, "requests are logged at this level");
    assert.deepEqual(
      lines(gateway).filter((line) => /\p{Cc}|^ERROR forged/u.test(line)),
      [],
    );
  });
}

scenario("no secret is logged at any level, even while the servers fail", async () => {
  const [postgres, redis] = await Promise.all([
    startPostgres({ password: "pg-hunter2" }),
    startRedis({ password: "redis-hunter2" }),
  ]);
  const webhook = await startWebhook(() => 500);
  const databaseUrl = (await postgres.createDatabase()).url;
  const gateway = await startGateway({ logLevel: "trace", databaseUrl, redisUrl: redis.url, ...webhook.flags });
  const [jwt, renewed, forged] = [
    await token("42"),
    await token("42", { n: 2 }),
    await token("42", {}, { key: "another-secret" }),
  ];

  const socket = await gateway.connect({ token: jwt, lastSeq: 0 });
  socket.send({ type: "refresh", token: renewed });
  await socket.next("$refreshed");
  for (const hello of [{ token: forged }, { token: jwt, lastSeq: "none" }]) {
    const refused = await openSocket(gateway);
    refused.send({ type: "hello", ...hello });
    await refused.closed();
  }
  await gateway.get("/notifications", { token: "wrong-key-hunter2" });
  await gateway.publish({ channel: "user:42", type: "note", id: "a", payload: "payload-hunter2", ackWithin: 1 });
  await webhook.calledFor("a");
  await Promise.all([postgres.stop(), redis.stop()]);
  await until(async () => (await gateway.stats()).alerts.filter(({ name }) => name.endsWith("_down")).length === 2);
  await gateway.kill();

  assert.match(gateway.logs, /WARN|ERROR/);
  const signatures = [jwt, renewed, forged].map((value) => value.split(".")[2]);
  for (const secret of ["hunter2", API_KEY, JWT_SECRET, webhook.flags.webhookSecret.slice(6), ...signatures]) {
    assert.equal(
      lines(gateway).find((line) => line.includes(secret)),
      undefined,
    );
  }
});

scenario("neither a start-up failure nor --help shows a password", async () => {
  const env = {
    SEQGATE_DATABASE_URL: `postgres://app:hunter2@127.0.0.1:${await freePort()}/app`,
    SEQGATE_API_KEY: "hunter2",
    SEQGATE_JWT_SECRET: "hunter2",
  };
  const failure = await seqgate(["serve", "--listen=127.0.0.1:0"], { env });
  assert.equal(failure.code, 1);
  assert.match(failure.stderr, /^error: /m);
  const help = await seqgate(["serve", "--help"], { env });
  assert.match(help.stdout, /SEQGATE_DATABASE_URL/);
  assert.doesNotMatch(failure.stdout + failure.stderr + help.stdout, /hunter2/);
});
