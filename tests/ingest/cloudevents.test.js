// CloudEvents 1.0 over HTTP, with the `cloudevents` package as the client.
import assert from "node:assert/strict";
import { CloudEvent, HTTP, Mode, emitterFor } from "cloudevents";
import { assertProblem, onBothStacks, scenario, token, unique } from "../support/index.js";

const order = (subject, fields) => new CloudEvent({ source: "/shop", type: "order.confirmed", subject, data: { total: 2999 }, ...fields });
const emit = (gateway, mode, event, options) => emitterFor(({ headers, body }) => gateway.post("/events", body, { headers, ...options }), { mode })(event);
const emitBatch = (gateway, events) =>
  gateway.post("/events", JSON.stringify(events), { headers: { "content-type": "application/cloudevents-batch+json" } });

onBothStacks("CloudEvents", (stack) => {
  for (const mode of [Mode.STRUCTURED, Mode.BINARY]) {
    scenario(`in ${mode} mode the subject is the channel and the data is the payload`, async () => {
      const gateway = await stack.gateway();
      const channel = unique();
      const socket = await gateway.watch(channel);
      const { status, body } = await emit(gateway, mode, order(channel, { tenant: "an extension" }));
      assert.deepEqual([status, body.channel, body.seq, body.duplicate], [200, channel, 1, false]);
      await emit(gateway, mode, order(channel, { data: undefined }));
      await emit(gateway, mode, order(channel, { data: "plain words", datacontenttype: "text/plain" }));
      const events = await socket.received(3);
      assert.deepEqual([events[0].id, events[0].type], [body.id, "order.confirmed"]);
      assert.deepEqual(events.map(({ payload }) => payload), [{ total: 2999 }, null, "plain words"]);
    });

    scenario(`in ${mode} mode an event with no subject is refused, and so is one outside a token's grants`, async () => {
      const gateway = await stack.gateway();
      assertProblem(await emit(gateway, mode, order(undefined)), 400, "invalid_request", /subject/);
      assertProblem(await emit(gateway, mode, order("news"), { token: await token("42") }), 403, "forbidden");
    });
  }

  scenario("a batch is all or nothing, over several channels", async () => {
    const gateway = await stack.gateway();
    const [a, b] = [unique(), unique()];
    assertProblem(await emitBatch(gateway, [order(a), order(undefined)]), 400, "invalid_request", /subject/);
    const { body } = await emitBatch(gateway, [order(a), order(b), order(a)]);
    assert.deepEqual(body.events.map(({ channel, seq }) => [channel, seq]), [[a, 1], [b, 1], [a, 2]]);
  });

  scenario("source and id together are the key, in whichever mode they come", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const event = order(channel, { id: "1" });
    const first = (await emit(gateway, Mode.STRUCTURED, event)).body;
    assert.deepEqual((await emit(gateway, Mode.BINARY, event)).body, { ...first, duplicate: true });
    assert.deepEqual((await emitBatch(gateway, [event])).body.events, [{ ...first, duplicate: true }]);
    assertProblem(await emit(gateway, Mode.BINARY, event.cloneWith({ data: { total: 1 } })), 409, "id_conflict");

    const lookalikes = ["", "/", ":", "#"].flatMap((joint) => [{ source: `/a${joint}b`, id: "c" }, { source: "/a", id: `b${joint}c` }]);
    const { body } = await emitBatch(gateway, [{ source: "/warehouse", id: "1" }, ...lookalikes].map((key) => order(channel, key)));
    assert.deepEqual(body.events.filter(({ duplicate }) => duplicate), []);
  });

  scenario("a long source and id still make a key", async () => {
    const gateway = await stack.gateway();
    const event = order(unique(), { source: `/${"deep/".repeat(60)}`, id: "x".repeat(200) });
    const duplicates = [];
    for (const copy of [event, event, event.cloneWith({ id: `${event.id}y` })]) duplicates.push((await emit(gateway, Mode.STRUCTURED, copy)).body.duplicate);
    assert.deepEqual(duplicates, [false, true, false]);
  });

  scenario("binary mode decodes percent-encoded headers, and keeps the body's text", async () => {
    const gateway = await stack.gateway();
    const channel = unique("café crème");
    const { headers } = HTTP.binary(order(encodeURIComponent(channel)));
    await gateway.publish('{"big": 9007199254740993}', { headers });
    const [event] = await (await gateway.watch(channel)).received(1);
    assert.ok(event.text.includes('"payload":{"big": 9007199254740993}'), event.text);
  });

  scenario("a missing attribute or another spec version is refused by name", async () => {
    const gateway = await stack.gateway();
    const { headers, body } = HTTP.structured(order(unique()));
    for (const [attribute, value] of [["id"], ["source"], ["type"], ["specversion"], ["specversion", "0.3"]]) {
      const answer = await gateway.post("/events", { ...JSON.parse(body), [attribute]: value }, { headers });
      assertProblem(answer, 400, "invalid_request", new RegExp(attribute));
    }
  });
});
