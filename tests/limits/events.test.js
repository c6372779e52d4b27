import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import {
  assertProblem,
  createOutboxDatabase,
  onBothStacks,
  range,
  scenario,
  startPostgresGateway,
  token,
  unique,
  until,
} from "../support/index.js";
import { underMemoryCap } from "../support/memory.js";
import { assertTryLater, named } from "../support/outages.js";
import { beginPublish } from "../support/raw-http.js";

const MIB = 2 ** 20;
const CAP_MIB = 150;

/** JSON text of exactly this many bytes, most of them in two-byte characters. */
const ofSize = (bytes) => `"${"é".repeat((bytes - 2) >> 1)}${"x".repeat(bytes % 2)}"`;
const ofDepth = (levels) => "[".repeat(levels) + "]".repeat(levels);
const event = (channel, payload) => `{"channel":"${channel}","type":"note","payload":${payload}}`;

/** Each way to hand the gateway a payload over HTTP. */
const HTTP_WAYS = {
  "one event": (gateway, channel, payload) => gateway.post("/events", event(channel, payload)),
  "a batch": (gateway, channel, payload) => gateway.post("/events", `{"events":[${event(channel, payload)}]}`),
  "gzipped JSON Lines": (gateway, channel, payload) =>
    gateway.post("/events", gzipSync(`${event(channel, payload)}\n`), { headers: { "content-encoding": "gzip" } }),
  "a structured CloudEvent": (gateway, channel, payload) =>
    gateway.post(
      "/events",
      `{"specversion":"1.0","source":"shop","id":"${unique()}","type":"note","subject":"${channel}","data":${payload}}`,
      { headers: { "content-type": "application/cloudevents+json" } },
    ),
  "a binary CloudEvent": (gateway, channel, payload) =>
    gateway.post("/events", payload, {
      headers: { "ce-specversion": "1.0", "ce-source": "shop", "ce-id": unique(), "ce-type": "note", "ce-subject": channel },
    }),
};

function assertNames(answer, flag) {
  assertProblem(answer, 413, "too_large", new RegExp(flag));
  assert.equal(answer.body.retryable, false);
}

const SETTINGS = {
  "by default": { flags: {}, payload: 256 * 1024, depth: 128, request: 8 * MIB, batch: 1000 },
  "as flags": {
    flags: { maxPayload: "1KiB", maxDepth: 4, maxRequest: "16KiB", maxBatch: 3 },
    payload: 1024,
    depth: 4,
    request: 16 * 1024,
    batch: 3,
  },
  "raised by flags": {
    flags: { maxPayload: "1MiB", maxDepth: 300, maxRequest: "12MiB", maxBatch: 1500 },
    payload: MIB,
    depth: 300,
    request: 12 * MIB,
    batch: 1500,
  },
};

for (const [setting, limit] of Object.entries(SETTINGS)) {
  onBothStacks(
    `limits on publishing, ${setting}`,
    (stack) => {
      const capped = (name, body) =>
        scenario(name, async () => {
          const gateway = await stack.gateway();
          await underMemoryCap(gateway, CAP_MIB, () => body(gateway, unique()));
        });

      capped("a payload may reach its size and depth, and not pass them, in every form", async (gateway, channel) => {
        for (const [way, send] of Object.entries(HTTP_WAYS)) {
          for (const payload of [ofSize(limit.payload), ofDepth(limit.depth), `"${"[".repeat(500)}"`]) {
            const answer = await send(gateway, channel, payload);
            assert.equal(answer.status, 200, `${way}: ${answer.text}`);
          }
          assertNames(await send(gateway, channel, ofSize(limit.payload + 1)), "--max-payload");
          assertNames(await send(gateway, channel, ofDepth(limit.depth + 1)), "--max-depth");
        }
        assert.equal((await gateway.history(channel)).length, 3 * Object.keys(HTTP_WAYS).length);
      });

      capped("a batch may reach its count and not pass it, in every form", async (gateway, channel) => {
        const events = (count) => range(1, count).map(() => ({ channel, type: "tick" }));
        const tooMany = events(limit.batch + 1);
        const cloudEvents = tooMany.map((_, id) => ({
          specversion: "1.0",
          source: "shop",
          id: `${id}`,
          type: "tick",
          subject: channel,
        }));
        for (const body of [tooMany, { events: tooMany }, tooMany.map((one) => JSON.stringify(one)).join("\n")]) {
          assertNames(await gateway.post("/events", body), "--max-batch");
        }
        assertNames(
          await gateway.post("/events", cloudEvents, { headers: { "content-type": "application/cloudevents-batch+json" } }),
          "--max-batch",
        );
        assert.equal((await gateway.publish(events(limit.batch))).events.at(-1).seq, limit.batch);
      });

      capped("a request may reach its size and not pass it: declared, chunked or decompressed", async (gateway, channel) => {
        const padded = (bytes) => event(channel, "1").padEnd(bytes);
        const declared = await beginPublish(gateway, { "content-length": limit.request + 1 });
        assertNames(await declared.answer(), "--max-request");
        const chunked = await beginPublish(gateway, { "transfer-encoding": "chunked" });
        chunked.write(`${(limit.request + 1).toString(16)}\r\n${padded(limit.request + 1)}\r\n`);
        assertNames(await chunked.answer(), "--max-request");
        assertNames(
          await gateway.post("/events", gzipSync(padded(limit.request + 1)), { headers: { "content-encoding": "gzip" } }),
          "--max-request",
        );
        assert.equal((await gateway.publish(padded(limit.request))).seq, 1);
      });
    },
    limit.flags,
  );
}

onBothStacks("input far past the limits", (stack) => {
  scenario("is refused in bounded memory", async () => {
    const gateway = await stack.start();
    await underMemoryCap(gateway, CAP_MIB, async () => {
      const fourGibibytes = Buffer.concat(Array(256).fill(gzipSync(Buffer.alloc(16 * MIB, " "))));
      assertNames(await gateway.post("/events", fourGibibytes, { headers: { "content-encoding": "gzip" } }), "--max-request");
      assertNames(await (await beginPublish(gateway, { "content-length": 2 ** 50 })).answer(), "--max-request");
      assertNames(await gateway.post("/events", event("news", ofDepth(100_000))), "--max-depth");
      assertNames(await gateway.post("/events", '{"channel":"a","type":"b"}'.repeat(300_000)), "--max-batch");
      for (const body of ["[".repeat(8 * MIB), `[${"0,".repeat(4_000_000)}0]`, `[${"{},".repeat(2_500_000)}{}]`]) {
        assert.ok([400, 413].includes((await gateway.post("/events", body)).status));
      }
      const seqs = await gateway.post("/notifications/read", `{"seqs":[${"1,".repeat(4_000_000)}1]}`, {
        token: await token("42"),
      });
      assert.ok([400, 413].includes(seqs.status), seqs.text);
      await gateway.publish(named("news", "a"));
    });
  });

  scenario("a page of large events is cut short, and does not grow with its limit", async () => {
    const gateway = await stack.start();
    const batch = Buffer.from(event("files", ofSize(250_000)).repeat(8));
    for (let batches = 0; batches < 20; batches++) await gateway.publish(batch);
    for (const order of ["asc", "desc"]) {
      const page = await underMemoryCap(gateway, CAP_MIB, () => gateway.page({ channel: "files", limit: 1000, order }));
      assert.ok(page.hasMore && page.notifications.length > 0, order);
    }
    await gateway.fill("small", 1001);
    const { notifications, hasMore } = await gateway.page({ channel: "small", limit: 5000 });
    assert.deepEqual([notifications.length, hasMore], [1000, true]);
  });

  scenario("a snapshot is held to a limit too", async () => {
    const gateway = await stack.start({ maxPayload: "1KiB", maxRequest: "16KiB", maxDepth: 4 });
    await gateway.publish(named("board", "a"));
    const put = (payload) => gateway.request("PUT", "/snapshots", { body: `{"channel":"board","seq":1,"payload":${payload}}` });
    assertNames(await put(ofSize(17 * 1024)), "--max-(payload|request)");
    assertNames(await put(ofDepth(5)), "--max-depth");
  });

  scenario("a user who publishes past --user-publish-rate is told to wait, and nobody else is", async () => {
    const gateway = await stack.start({ userPublishRate: 5 });
    const [eager, other] = await Promise.all(
      ["eager", "other"].map(async (user) => ({ token: await token(user, { publish: ["chat"] }) })),
    );
    const message = { channel: "chat", type: "message" };
    const answers = await Promise.all(range(1, 30).map(() => gateway.post("/events", [message, message], eager)));
    const refused = answers.filter(({ status }) => status !== 200);
    assert.ok(refused.length > 0 && refused.length < 30);
    for (const answer of refused) assertTryLater(answer, 429, "rate_limited", /--user-publish-rate/);
    assert.equal(await gateway.head("chat"), 2 * (30 - refused.length));

    await gateway.publish(message, other);
    await gateway.fill("chat", 100);
    await until(() => gateway.publish(message, eager), { interval: 250 });
  });
});

scenario("payload limits hold for outboxes and streams, where the refusal is a dead letter", async () => {
  const app = await createOutboxDatabase();
  const gateway = await startPostgresGateway({ maxPayload: "1KiB", maxDepth: 4, outboxUrl: app.url });
  const insert = (database) => (channel, payload) =>
    database.query("insert into seqgate.outbox (channel, type, payload) values ($1, 'note', $2)", [channel, payload]);
  const ways = {
    outbox: insert(gateway.database),
    other: insert(app),
    stream: (channel, payload) =>
      gateway.redis.client.xadd("seqgate:outbox", "*", "channel", channel, "type", "note", "payload", payload),
  };
  for (const [channel, send] of Object.entries(ways)) {
    for (const payload of [ofSize(1025), ofDepth(5), ofSize(1024), ofDepth(4)]) await send(channel, payload);
    await until(async () => (await gateway.head(channel)) === 2);
    const reasons = (await gateway.deadLetters())
      .filter(({ original }) => original.channel === channel)
      .map(({ reason }) => reason);
    assert.deepEqual(reasons.map((reason) => reason.match(/--max-\w+/)?.[0]).sort(), ["--max-depth", "--max-payload"], channel);
  }
});

scenario("a backlog of huge outbox rows and stream entries is worked off in bounded memory", async () => {
  const gateway = await startPostgresGateway();
  await gateway.stop();
  await gateway.database.query(`
    insert into seqgate.outbox (channel, type, payload) values ('rows', 'huge', '"' || repeat('x', 200000000) || '"');
    insert into seqgate.outbox (channel, type, payload) select 'rows', 'file', '"' || repeat('x', 250000) || '"' from generate_series(1, 400)`);
  const payload = Buffer.from(ofSize(250_000));
  for (let entries = 0; entries < 400; entries++)
    await gateway.redis.client.xadd("seqgate:outbox", "*", "channel", "entries", "type", "file", "payload", payload);

  await gateway.start();
  await underMemoryCap(gateway, 200, async () => {
    const done = async () =>
      gateway.child.exit || ((await gateway.head("rows")) === 400 && (await gateway.head("entries")) === 400);
    await until(done, { timeout: 150_000, interval: 250 });
    assert.match((await gateway.deadLetters())[0].reason, /--max-payload/);
  });
});
