import assert from "node:assert/strict";
import {
  API_KEY,
  assertProblem,
  createOutboxDatabase,
  JWT_SECRET,
  onBothStacks,
  range,
  scenario,
  startGateway,
  startPeer,
  startPostgres,
  startPostgresGateway,
  startRedis,
  token,
  unique,
  until,
} from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { openStream } from "../support/sse.js";
import { startWebhook } from "../support/webhook.js";

const GUARDED = [
  "GET /metrics",
  "GET /admin/stats",
  "GET /admin/channels",
  "GET /admin/clients",
  "GET /admin/events?channel=news&id=a",
  "GET /admin/dead-letters",
  "POST /admin/dead-letters/1/retry",
  "DELETE /admin/dead-letters/1",
  "POST /admin/revoke",
  "POST /admin/erase",
  "POST /admin/tokens",
];

onBothStacks("the admin API", (stack) => {
  scenario("needs the API key, while health, descriptions, the SDK and the page are open", async () => {
    const gateway = await stack.gateway();
    const jwt = await token("42", { channels: ["*"], publish: ["*"] });
    for (const [method, path] of GUARDED.map((route) => route.split(" "))) {
      assertProblem(await gateway.request(method, path, { token: null }), 401, "unauthorized");
      assertProblem(await gateway.request(method, path, { token: jwt }), 403, "forbidden");
    }
    for (const path of ["/healthz", "/readyz", "/openapi.json", "/asyncapi.json", "/sdk.js", "/"]) {
      assert.equal((await gateway.get(path, { token: null })).status, 200, path);
    }
  });

  scenario("stats give totals, the duplicate rate, retained ids and the settings in force", async () => {
    const gateway = await stack.start({ nodeName: "alpha", retention: "2h", maxBatch: 77 });
    await gateway.watch("news");
    await gateway.publish(named("news", "a", "b", "c"));
    await gateway.publish(named("news", "a"));
    const stats = await until(async () => {
      const sample = await gateway.stats();
      return sample.retainedIds === 3 && sample.unacked === 3 && sample;
    });
    assert.deepEqual([stats.node, stats.nodes, stats.alerts], ["alpha", [{ name: "alpha", connections: 1 }], []]);
    assert.deepEqual(stats.store, { kind: stack.name === "postgres" ? "postgres" : "sqlite", up: true });
    assert.deepEqual([stats.totals.published, stats.totals.duplicates, stats.totals.sent, stats.duplicateRate], [3, 1, 3, 0.25]);
    assert.deepEqual([stats.settings.retention, stats.settings["max-batch"]], ["2h", "77"]);
  });

  scenario("channels are listed in pages, by a prefix that is plain text", async () => {
    const [gateway, prefix] = [await stack.gateway(), `${unique()}_%`];
    await gateway.publish([
      ...["a", "b", "c"].flatMap((end) => named(prefix + end, "1", "2")),
      ...named(prefix.replace("_%", "xy"), "1"),
    ]);
    await gateway.watch(`${prefix}a`);
    const list = async (query) =>
      (await gateway.get(`/admin/channels?${new URLSearchParams({ prefix, ...query })}`)).body.channels;
    assert.deepEqual(await list({ limit: 1 }), [{ channel: `${prefix}a`, head: 2, oldest: 1, subscribers: 1 }]);
    assert.deepEqual(
      (await list({ after: `${prefix}a` })).map(({ channel }) => channel),
      [`${prefix}b`, `${prefix}c`],
    );
  });

  scenario("an event is looked up by its id, with its receipt", async () => {
    const gateway = await stack.start((await startWebhook()).flags);
    await gateway.publish([...named("user:42", "plain"), { channel: "user:42", type: "note", id: "a&b c", ackWithin: 600 }]);
    const [plain, urgent] = await gateway.history("user:42");
    const lookUp = (id) => gateway.get(`/admin/events?${new URLSearchParams({ channel: "user:42", id })}`);
    assert.deepEqual((await lookUp("plain")).body, { channel: "user:42", seq: 1, id: "plain", event: plain, receipt: null });
    assert.deepEqual((await lookUp("a&b c")).body, {
      channel: "user:42",
      seq: 2,
      id: "a&b c",
      event: urgent,
      receipt: "pending",
    });
    assertProblem(await lookUp("unknown"), 404, "not_found");
  });

  scenario("a token that it makes grants what was asked and no more", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    const { body } = await gateway.post("/admin/tokens", { user: "42", channels: [channel], ttl: 60 });
    assert.ok(Math.abs(Date.parse(body.expiresAt) - Date.now() - 60_000) < 30_000);
    assert.equal((await gateway.page({ channel }, { token: body.token })).head, 0);
    assertProblem(await gateway.get("/notifications?channel=other", { token: body.token }), 403, "forbidden");
    assertProblem(await gateway.post("/events", named(channel, "a"), { token: body.token }), 403, "forbidden");
  });
});

scenario("stats show no secret", async () => {
  const [postgres, redis, webhook] = await Promise.all([
    startPostgres({ password: "pg-hunter2" }),
    startRedis({ password: "redis-hunter2" }),
    startWebhook(),
  ]);
  const app = await createOutboxDatabase(postgres);
  const flags = { databaseUrl: (await postgres.createDatabase()).url, redisUrl: redis.url, apiKey: [API_KEY, "second-hunter2"] };
  const gateway = await startGateway({
    ...flags,
    ...webhook.flags,
    outboxUrl: app.url,
    webhookUrl: `${webhook.url}/hook?key=hunter2`,
  });
  const { text, body } = await gateway.get("/admin/stats");
  assert.ok(Object.keys(body.settings).length > 10);
  for (const secret of ["hunter2", API_KEY, JWT_SECRET, webhook.flags.webhookSecret.slice(6)])
    assert.ok(!text.includes(secret), secret);
});

scenario("dead letters are listed in pages with their original, retried and deleted", async () => {
  const gateway = await startPostgresGateway({ maxPayload: "1KiB" });
  const payload = JSON.stringify("x".repeat(2000));
  const add = (...fields) => gateway.redis.client.xadd("seqgate:outbox", "*", "channel", "news", "type", "note", ...fields);
  await add("id", "large", "payload", payload);
  await add("payload", Buffer.from([0xff, 0xfe, 0xfd]));
  await until(async () => (await gateway.stats()).deadLetters === 2);
  assert.deepEqual(
    (await gateway.stats()).alerts.map(({ name }) => name),
    ["dead_letters"],
  );

  const [large] = (await gateway.get("/admin/dead-letters?limit=1")).body.deadLetters;
  const [binary] = (await gateway.get(`/admin/dead-letters?after=${large.id}`)).body.deadLetters;
  assert.deepEqual(
    [large.source, large.original],
    ["stream:seqgate:outbox", { channel: "news", type: "note", id: "large", payload }],
  );
  assert.deepEqual(binary.original.payload, { base64: "//79" });

  const retry = () => gateway.post(`/admin/dead-letters/${large.id}/retry`);
  assertProblem(await retry(), 413, "too_large", /--max-payload/);
  await gateway.restart({ maxPayload: "4KiB" });
  assert.deepEqual((await retry()).body, { channel: "news", seq: 1, id: "large", duplicate: false });
  assertProblem(await retry(), 404, "not_found");
  assert.equal((await gateway.request("DELETE", `/admin/dead-letters/${binary.id}`)).status, 204);
  assert.deepEqual(await gateway.deadLetters(), []);
});

for (const [bus, flags] of [
  ["with Redis", {}],
  ["without Redis", { redisUrl: null }],
]) {
  scenario(`any node lists the clients of all nodes with their positions, ${bus}`, async () => {
    const alpha = await startPostgresGateway({ nodeName: "alpha", ...flags });
    const beta = await startPeer(alpha, { nodeName: "beta" });
    const laptop = await alpha.connect({ token: await token("42"), clientId: "laptop", lastSeq: 0 });
    const phone = await openStream(beta, { clientId: "phone", since: 0 }, { token: await token("42") });
    await Promise.all(range(1, 3).map(async (user) => beta.connect({ token: await token(`${user}`) })));
    await alpha.publish(named("user:42", "a", "b", "c"));
    await assertStory(phone, ["1:a", "2:b", "3:c"]);
    await laptop.received(3);
    laptop.ack(2);
    await laptop.roundTrip();

    for (const node of [alpha, beta]) {
      await until(
        async () =>
          (await node.stats()).nodes
            .map(({ name, connections }) => name + connections)
            .sort()
            .join() === "alpha1,beta4",
      );
      const { clients, complete } = (await node.get("/admin/clients?user=42")).body;
      assert.equal(complete, true);
      assert.deepEqual(
        clients.map(({ connectedAt, ...client }) => client).sort((a, b) => a.node.localeCompare(b.node)),
        [
          {
            user: "42",
            clientId: "laptop",
            node: "alpha",
            transport: "ws",
            subscriptions: [{ channel: "user:42", sent: 3, acked: 2 }],
          },
          {
            user: "42",
            clientId: "phone",
            node: "beta",
            transport: "sse",
            subscriptions: [{ channel: "user:42", sent: 3, acked: 0 }],
          },
        ],
      );
      assert.equal((await node.get("/admin/clients?limit=2")).body.clients.length, 2);
    }

    await beta.freeze();
    const { clients, complete } = (await alpha.get("/admin/clients")).body;
    assert.deepEqual([clients.map(({ clientId }) => clientId), complete], [["laptop"], false]);
  });
}
