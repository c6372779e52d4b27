import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import {
  onCleanup,
  publishPatiently,
  range,
  scenario,
  startGateway,
  startPostgres,
  startPostgresGateway,
  startRedis,
  token,
  until,
} from "../support/index.js";
import { assertStory, assertTryLater, named } from "../support/outages.js";

const alerts = async (gateway) => (await gateway.stats()).alerts.map(({ name }) => name);
const status = async (gateway, path) => (await gateway.get(path, { token: null })).status;

scenario("while Postgres is down publishers get 503, sockets stay open, and all resumes by itself", async () => {
  const [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
  const database = await postgres.createDatabase();
  const gateway = await startGateway({ databaseUrl: database.url, redisUrl: redis.url });
  const connected = await gateway.watch("user:42");
  await gateway.publish(named("user:42", "before"));
  await connected.received(1);

  await postgres.stop();
  const refusals = await Promise.all([
    gateway.post("/events", named("user:42", "refused")),
    gateway.get("/notifications?channel=other"),
  ]);
  for (const answer of refusals) assertTryLater(answer, 503, "unavailable");
  await until(async () => (await status(gateway, "/readyz")) === 503);
  assert.equal(await status(gateway, "/healthz"), 200);
  await until(async () => (await alerts(gateway)).includes("store_down"));
  assert.equal(await gateway.metric("seqgate_store_up"), 0);

  await redis.client.xadd("seqgate:outbox", "*", "channel", "user:42", "type", "note", "id", "streamed");
  const newcomer = await gateway.connect({ token: await token("42"), lastSeq: 0 });
  await Promise.all([connected.roundTrip(), newcomer.roundTrip()]);

  await postgres.start();
  await connected.received(2);
  await publishPatiently([gateway], named("user:42", "after"));
  await database.query("select seqgate.publish('user:42', 'note', '{}'::json, 'outboxed')");
  for (const socket of [connected, newcomer]) await assertStory(socket, ["1:before", "2:streamed", "3:after", "4:outboxed"]);
  await until(async () => (await status(gateway, "/readyz")) === 200 && (await alerts(gateway)).length === 0);
  assert.deepEqual(await gateway.deadLetters(), []);
});

scenario("callers' retries do not become a flood of connections to a Postgres that is recovering", async () => {
  const postgres = await startPostgres();
  const gateway = await startGateway({ databaseUrl: (await postgres.createDatabase()).url });
  await postgres.stop();
  let attempts = 0;
  const doorman = createServer((socket) => {
    attempts++;
    socket.destroy();
  });
  onCleanup(() => doorman.close());
  const began = Date.now();
  await once(doorman.listen(postgres.port, "127.0.0.1"), "listening");

  for (const n of range(1, 200)) assertTryLater(await gateway.post("/events", named("news", `try-${n}`)), 503, "unavailable");
  await until(() => attempts > 0);
  // One in each 250 ms, after at most one from each pooled connection.
  const allowed = 15 + (Date.now() - began) / 250;
  assert.ok(attempts <= allowed, `${attempts} attempts, where ${allowed} are allowed`);
});

scenario("a crash of Postgres under load loses no confirmed event and resets nobody", async () => {
  const postgres = await startPostgres();
  const gateway = await startGateway({ databaseUrl: (await postgres.createDatabase()).url });
  const socket = await gateway.watch("news");
  const confirmed = new Map();
  const publishers = range(1, 8).map(async (publisher) => {
    for (const n of range(1, 40)) {
      const { seq, id } = await publishPatiently([gateway], named("news", `${publisher}-${n}`)[0]);
      confirmed.set(seq, id);
    }
  });
  await socket.received(60);
  await postgres.crash();
  await postgres.start();
  await Promise.all(publishers);
  await assertStory(
    socket,
    range(1, 320).map((seq) => `${seq}:${confirmed.get(seq)}`),
  );
});

scenario("while Redis is down the node stays ready, delivers and raises an alert", async () => {
  const gateway = await startPostgresGateway();
  await until(async () => (await gateway.metric("seqgate_redis_up")) === 1);
  await gateway.redis.stop();
  await until(async () => (await alerts(gateway)).includes("redis_down"));
  assert.equal(await status(gateway, "/readyz"), 200);
  const socket = await gateway.connect({ token: await token("42"), clientId: "tab", lastSeq: 0 });
  await gateway.publish(named("user:42", "a"));
  await assertStory(socket, ["1:a"]);

  await gateway.redis.start();
  await until(async () => (await alerts(gateway)).length === 0);
  assert.equal(await gateway.metric("seqgate_redis_up"), 1);
});
