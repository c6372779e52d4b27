import assert from "node:assert/strict";
import { contentId, createPublisher } from "seqgate/publisher";
import { API_KEY, range, scenario, shared, startGateway, startProxy, token, unique } from "../support/index.js";
import { startWebhook } from "../support/webhook.js";
import { QUICK } from "./clients.js";

const common = shared(async () => startGateway({ ...(await startWebhook()).flags, userPublishRate: 2 }));
const publisherOf = ({ url }, options) => createPublisher({ url, token: API_KEY, backoff: QUICK, ...options });

/** Cuts the connection in place of the next answer, after the gateway has committed. */
function loseNextAnswer(proxy) {
  proxy.filter = (_chunk, direction, link) => {
    if (direction === "up") return true;
    proxy.filter = undefined;
    link.cut();
    return false;
  };
}

scenario("an event or a batch whose answer is lost is retried with the same ids and stored once", async () => {
  const [gateway, channel] = [await common(), unique()];
  const proxy = await startProxy(gateway.port);
  const publisher = publisherOf(proxy);
  loseNextAnswer(proxy);
  const single = await publisher.publish({ channel, type: "t" });
  loseNextAnswer(proxy);
  const batch = await publisher.publishBatch([{ channel, type: "t" }, { channel, type: "t" }]);
  assert.deepEqual([single, ...batch].map(({ seq, duplicate }) => [seq, duplicate]), [[1, true], [2, true], [3, true]]);
  assert.equal(await gateway.head(channel), 3);
});

scenario("a publisher that is told to wait does not come back before Retry-After", async () => {
  const [gateway, channel] = [await common(), unique()];
  const attempts = [];
  const publisher = publisherOf(gateway, {
    token: await token(unique("u"), { publish: [channel] }),
    async fetch(url, init) {
      const sentAt = Date.now();
      const response = await fetch(url, init);
      attempts.push({ sentAt, retryAfter: response.headers.get("retry-after") });
      return response;
    },
  });
  let published = 0;
  while (published < 200 && !attempts.some(({ retryAfter }) => retryAfter)) {
    await publisher.publish({ channel, type: "t" });
    published++;
  }
  const at = attempts.findIndex(({ retryAfter }) => retryAfter);
  assert.ok(at >= 0, "the rate limit was reached");
  assert.ok(attempts[at + 1].sentAt - attempts[at].sentAt >= attempts[at].retryAfter * 1000);
  assert.equal(await gateway.head(channel), published);
});

scenario("a refusal is not retried and names its cause, and retries have an end", async () => {
  const [gateway, channel] = [await common(), unique()];
  let calls = 0;
  const counted = { retries: 2, fetch: (url, init) => (calls++, fetch(url, init)) };
  const publisher = publisherOf(gateway, counted);
  await publisher.publish({ channel, type: "t", id: "a" });
  await assert.rejects(publisher.publish({ channel, type: "other", id: "a" }), { code: "id_conflict", status: 409 });
  await assert.rejects(publisher.publish({ channel, type: "t", Id: "b" }), { code: "invalid_request", message: /Id/ });
  assert.equal(calls, 3);

  const proxy = await startProxy(gateway.port);
  proxy.blackhole();
  await assert.rejects(publisherOf(proxy, { ...counted, timeout: 50 }).publish({ channel, type: "t" }), { code: "timeout" });
  assert.equal(calls, 6);

  const malformed = publisherOf(gateway, { token: "secret\nkey" }).publish({ channel, type: "t" });
  await assert.rejects(malformed, ({ message }) => /token must/.test(message) && !message.includes("secret"));
});

scenario("a token function that fails, hangs or gives nothing is asked again, and named when the retries end", async () => {
  const [gateway, channel] = [await common(), unique()];
  const answers = [() => Promise.reject(new Error("vault is sealed")), () => API_KEY];
  assert.equal((await publisherOf(gateway, { token: () => answers.shift()() }).publish({ channel, type: "t" })).seq, 1);
  for (const source of [() => undefined, () => new Promise(() => {})]) {
    const publisher = publisherOf(gateway, { token: source, retries: 1, timeout: 50 });
    await assert.rejects(publisher.publish({ channel, type: "t" }), { code: "token_failed" });
  }
});

scenario("the same content under a content id is a duplicate", async () => {
  const [gateway, channel] = [await common(), unique()];
  const send = async (payload) => publisherOf(gateway).publish({ channel, type: "t", payload, id: await contentId(channel, "t", payload) });
  const results = [await send({ a: 1, b: 2 }), await send({ b: 2, a: 1 }), await send({ a: 2 })];
  assert.deepEqual(results.map(({ seq }) => seq), [1, 1, 2]);
});

scenario("a producer keeps the order of its calls, hands on its checkpoint and is fenced by the next", async () => {
  const [gateway, channel, name] = [await common(), unique(), unique("import é")];
  const proxy = await startProxy(gateway.port);
  const old = await publisherOf(proxy).producer(name);
  assert.equal(old.checkpoint, null);
  loseNextAnswer(proxy);
  await Promise.all(range(1, 8).map((n) => old.send([{ channel, type: "t", payload: n }], `row ${n}`)));
  assert.equal(old.checkpoint, "row 8");

  const next = await publisherOf(gateway).producer(name);
  assert.deepEqual([next.epoch, next.checkpoint], [old.epoch + 1, "row 8"]);
  for (const payload of ["stale", "staler"]) {
    await assert.rejects(old.send([{ channel, type: "t", payload }]), { code: "producer_fenced" });
  }
  await next.send([{ channel, type: "t", payload: 9 }]);
  assert.deepEqual((await gateway.history(channel)).map(({ payload }) => payload), range(1, 9));
});

scenario("after a failed batch a producer lets no checkpoint pass it", async () => {
  const [gateway, channel, name] = [await common(), unique(), unique("import")];
  const producer = await publisherOf(gateway).producer(name);
  const results = await Promise.allSettled(["t", "$reserved", "t"].map((type, n) => producer.send([{ channel, type }], `row ${n}`)));
  assert.deepEqual(results.map(({ reason }) => reason?.code), [undefined, "invalid_request", "producer_failed"]);
  assert.equal((await publisherOf(gateway).producer(name)).checkpoint, "row 0");
});

scenario("snapshots are stored unless older, and receipts say what became of an event", async () => {
  const [gateway, channel] = [await common(), unique("a&b ")];
  const publisher = publisherOf(gateway);
  await publisher.publishBatch(["a+b", "c"].map((id) => ({ channel, type: "t", id, ackWithin: 600 })));
  assert.deepEqual(await publisher.putSnapshot({ channel, seq: 2, payload: {} }), { channel, seq: 2, stored: true });
  assert.deepEqual(await publisher.putSnapshot({ channel, seq: 1, payload: {} }), { channel, seq: 2, stored: false });
  await gateway.post("/notifications/read", { channel, seqs: [1] }, { token: await token("42", { channels: [channel] }) });
  assert.deepEqual([await publisher.receipt(channel, "a+b"), await publisher.receipt(channel, "c")], ["acked", "pending"]);
  await assert.rejects(publisher.receipt(channel, "unknown"), { code: "not_found" });
});
