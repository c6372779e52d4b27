// The publishers: whatever happens to a request or its answer, an event is stored once.
import assert from "node:assert/strict";
import { scenario, shared, startGateway, unique } from "../support/index.js";
import { startWebhook } from "../support/webhook.js";
import { onBothSdks } from "./driver.js";
import { startFront } from "./front.js";

const sharedGateway = shared(async () => startGateway((await startWebhook()).flags));

onBothSdks("publishing", (sdk) => {
  async function setUp() {
    const gateway = await sharedGateway();
    const front = await startFront(gateway);
    const channel = unique();
    const note = (fields) => ({ channel, type: "note", ...fields });
    return { gateway, front, channel, note, backend: await sdk.backend(front) };
  }

  scenario("a publish waits out Retry-After, and is stored once although an answer is lost", async () => {
    const { gateway, front, channel, note, backend } = await setUp();
    const verdicts = [{ status: 429, headers: { "retry-after": "1" } }, { status: 502 }, "lose"];
    front.intercept = () => verdicts.shift();
    const [{ seq, duplicate }] = await backend("publish", { events: [note()] });
    assert.deepEqual([seq, duplicate, await gateway.head(channel)], [1, true, 1]);
    assert.equal(front.requests.length, 4);
    assert.ok(front.requests[1].at - front.requests[0].at >= 1000);
  });

  scenario("a batch is all or nothing, and a refusal is not retried", async () => {
    const { gateway, front, channel, note, backend } = await setUp();
    const other = unique();
    const stored = await backend("publishBatch", { events: [note({ id: "a" }), note({ channel: other }), note()] });
    assert.deepEqual(stored.map(({ seq }) => seq), [1, 1, 2]);
    await assert.rejects(backend("publishBatch", { events: [note(), note({ id: "a", payload: 1 })] }), { code: "id_conflict" });
    await assert.rejects(backend("publish", { events: [note()], apiKey: "wrong" }), { code: "unauthorized" });
    assert.deepEqual([front.requests.length, await gateway.head(channel)], [3, 2]);
  });

  scenario("content ids and window ids deduplicate against the other SDK's", async () => {
    const { backend } = await setUp();
    const peer = await sdk.other.backend(await sharedGateway());
    const [channel, start] = [unique(), 1797854400000];
    const events = (payload, atMillis) => [
      { channel, type: "note", payload, id: { content: true } },
      { channel, type: "digest", id: { key: "digest", seconds: 60, atMillis } },
    ];
    const duplicates = async (publish, ...args) => (await publish("publishBatch", { events: events(...args) })).map((it) => it.duplicate);
    assert.deepEqual(await duplicates(peer, { é: 1.5, b: [1e21] }, start), [false, false]);
    assert.deepEqual(await duplicates(backend, { b: [1e21], é: 1.5 }, start + 59_999), [true, true]);
    assert.deepEqual(await duplicates(backend, { b: [1e21], é: 2.5 }, start + 60_000), [false, false]);
  });

  scenario("a producer hands its checkpoint to the next epoch, which fences it", async () => {
    const { gateway, front, channel, note, backend } = await setUp();
    const name = unique("job/é");
    assert.deepEqual(await backend("openProducer", { name }), { epoch: 1, checkpoint: null });
    const verdicts = ["lose"];
    front.intercept = () => verdicts.shift();
    await backend("commit", { events: [note(), note()], checkpoint: "2" });
    await backend("commit", { events: [note()], checkpoint: "3" });

    const successor = await sdk.backend(gateway);
    assert.deepEqual(await successor("openProducer", { name }), { epoch: 2, checkpoint: "3" });
    await assert.rejects(backend("commit", { events: [note()], checkpoint: "4" }), { code: "producer_fenced" });
    assert.equal(await gateway.head(channel), 3);
  });

  scenario("a producer whose batch got no answer takes no more, so none is mistaken for a repeat", async () => {
    const { front, note, backend } = await setUp();
    const name = unique("job");
    await backend("openProducer", { name, retry: false });
    const verdicts = ["lose"];
    front.intercept = () => verdicts.shift();
    await assert.rejects(backend("commit", { events: [note()], checkpoint: "1" }));
    await assert.rejects(backend("commit", { events: [note()], checkpoint: "2" }), /the producer again/);
    assert.equal((await backend("openProducer", { name })).checkpoint, "1");
  });

  scenario("a receipt follows an event's deadline, and an older snapshot replaces no newer one", async () => {
    const { gateway, channel, note, backend } = await setUp();
    await backend("publishBatch", { events: [note({ id: "seen", ackWithin: 600, entityId: "o1" }), note({ id: "plain" })] });
    assert.equal((await gateway.history(channel))[0].entityId, "o1");
    assert.equal(await backend("receipt", { channel, id: "seen" }), "pending");
    await assert.rejects(backend("receipt", { channel, id: "plain" }), { code: "not_found" });

    assert.equal(await backend("putSnapshot", { channel, seq: 2, payload: "new" }), true);
    assert.equal(await backend("putSnapshot", { channel, seq: 1, payload: "old" }), false);
    await assert.rejects(backend("putSnapshot", { channel, seq: 3, payload: "early" }), { code: "invalid_request" });
    assert.equal((await gateway.page({ channel, snapshot: true })).snapshot.payload, "new");
  });
});
