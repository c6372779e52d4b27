import assert from "node:assert/strict";
import { describe } from "node:test";
import {
  assertProblem,
  createOutboxDatabase,
  onBothStacks,
  range,
  scenario,
  startPeer,
  startPostgresGateway,
  token,
  until,
} from "../support/index.js";
import { receipt, receiptBecomes, startWebhook } from "../support/webhook.js";

const due = (channel, id, ackWithin) => ({ channel, type: "order.confirmed", id, ackWithin });

/** Long enough that a busy machine settles an event before its deadline. */
const AMPLE = 4;

describe("deadlines", { concurrency: true }, () => {
  onBothStacks("an event with a deadline", (stack) => {
    async function start(flags) {
      const webhook = await startWebhook();
      return { webhook, gateway: await stack.start({ ...webhook.flags, ...flags }) };
    }

    scenario("goes to the webhook, signed and as it was stored, when its time is up and not before", async () => {
      const { gateway, webhook } = await start();
      const socket = await gateway.watch("user:42");
      const payload = '{"total":9007199254740993,"note":"café 🎉"}';
      await gateway.publish(
        `{"channel":"user:42","type":"order.confirmed","id":"a","entityId":"ord_1","ackWithin":1.5,"payload":${payload}}`,
      );
      const [stored] = await socket.received(1);

      const call = await webhook.calledFor("a");
      assert.deepEqual(call.body, { type: "event.unacked", timestamp: call.body.timestamp, data: stored });
      assert.ok(call.text.includes(payload));
      assert.match(call.headers["content-type"], /^application\/json/);
      assert.match(call.body.timestamp, /^\d{4}-\d\d-\d\dT.*Z$/);
      assert.ok(call.at >= Date.parse(stored.createdAt) + 1500);
      assert.equal(await receipt(gateway, "user:42", "a"), "escalated");

      await gateway.post("/notifications/read", { upTo: 1 }, { token: await token("42") });
      assert.equal(await receipt(gateway, "user:42", "a"), "escalated", "a late read does not rewrite what happened");
    });

    scenario("is settled by an ack or a read of its user, and by nothing else", async () => {
      const { gateway, webhook } = await start();
      const users = ["acks", "reads", "reads-all", "only-receives", "watched", "skips", "windowed"];
      const jwts = Object.fromEntries(await Promise.all(users.map(async (user) => [user, await token(user)])));
      await gateway.connect({ token: jwts.acks, lastSeq: 0, autoAck: true });
      await gateway.connect({ token: jwts["only-receives"], lastSeq: 0 });
      const support = await token("support", { channels: ["*"] });
      for (const credential of [support, gateway.apiKey]) {
        await (await gateway.connect({ token: credential, autoAck: true })).subscribe({ channel: "user:watched" });
      }
      const colleague = await gateway.connect({ token: support, autoAck: true });
      await colleague.subscribe({ channel: "team" });
      const windowed = await gateway.connect({ token: jwts.windowed });
      await windowed.subscribe({ window: 1 });
      await gateway.publish({ channel: "user:windowed", type: "note" });
      await windowed.received(1);

      await gateway.publish([...users.map((user) => due(`user:${user}`, user, AMPLE)), due("team", "team", AMPLE)]);
      assert.equal(await receipt(gateway, "user:reads", "reads"), "pending");
      await gateway.post("/notifications/read", { seqs: [1] }, { token: jwts.reads });
      await gateway.post("/notifications/read", { upTo: 1 }, { token: jwts["reads-all"] });
      await gateway.post("/notifications/read", { channel: "user:watched", upTo: 1 }, { token: support });
      await gateway.post("/notifications/ack", { channel: "user:watched", since: 0, seq: 1 }, { token: support });
      // Neither of these clients was sent the event that its ack names.
      windowed.ack(2);
      await gateway.connect({ token: jwts.skips, lastSeq: 1, autoAck: true });
      await gateway.publish([{ channel: "user:skips", type: "note" }, due("other", "last", AMPLE + 1)]);

      const unsettled = ["last", "only-receives", "skips", "watched", "windowed"];
      for (const id of unsettled) await webhook.calledFor(id);
      assert.deepEqual(webhook.eventIds().sort(), unsettled);
      for (const user of users.slice(0, 3)) assert.equal(await receipt(gateway, `user:${user}`, user), "acked");
      assert.equal(await receipt(gateway, "team", "team"), "acked");
    });

    scenario("keeps its deadline, or its ack, across kill -9, and a duplicate arms nothing", async () => {
      const { gateway, webhook } = await start();
      await gateway.connect({ token: await token("42"), lastSeq: 0, autoAck: true });
      const events = [due("user:42", "seen", AMPLE), due("user:7", "unseen", AMPLE)];
      await gateway.publish(events);
      await receiptBecomes(gateway, "user:42", "seen", "acked");
      await gateway.restart();
      await gateway.publish([...events, due("other", "last", AMPLE + 1)]);
      await webhook.calledFor("last");
      assert.deepEqual(webhook.eventIds(), ["unseen", "last"]);
    });

    scenario("is refused if its deadline is not a positive time within retention", async () => {
      const { gateway } = await start({ retention: "1h" });
      for (const ackWithin of [0, -1, 3601, "soon", 1e300]) {
        assertProblem(await gateway.post("/events", due("user:42", "a", ackWithin)), 400, "invalid_request", /ackWithin/);
      }
      assert.equal((await gateway.publish(due("user:42", "a", 3600))).seq, 1);
    });

    scenario("has a receipt, for the API key alone, and other events have none", async () => {
      const { gateway } = await start();
      await gateway.publish([due("user:42", "a", 600), due("user:42", "plain")]);
      assert.equal(await receipt(gateway, "user:42", "a"), "pending");
      assertProblem(await gateway.get("/receipts?channel=user:42&id=a", { token: await token("42") }), 403, "forbidden");
      for (const query of ["channel=user:42&id=plain", "channel=user:42&id=unknown", "channel=user:7&id=a"]) {
        assertProblem(await gateway.get(`/receipts?${query}`), 404, "not_found");
      }
      assertProblem(await gateway.get("/receipts?channel=user:42"), 400, "invalid_request", /id/);
    });
  });

  scenario("a deadline can be set through every way in", async () => {
    const [webhook, app] = await Promise.all([startWebhook(), createOutboxDatabase()]);
    const gateway = await startPostgresGateway({ ...webhook.flags, outboxUrl: app.url });
    const { epoch } = (await gateway.post("/producers/sync")).body;
    const cloudEvent = { specversion: "1.0", source: "shop", id: "1", type: "note", subject: "cloudevent", ackwithin: 1 };

    await gateway.publish(due("http", "a", 1));
    await gateway.publish({ producer: { name: "sync", epoch, seq: 1 }, events: [due("producer", "a", 1)] });
    await gateway.publish(cloudEvent, { headers: { "content-type": "application/cloudevents+json" } });
    await gateway.database.query("select seqgate.publish('function', 'note', '{}'::json, ack_within => 1)");
    await gateway.database.query("insert into seqgate.outbox (channel, type, ack_within) values ('insert', 'note', 1)");
    await app.query("select seqgate.publish('other-database', 'note', '{}'::json, ack_within => 1)");
    await gateway.redis.client.xadd("seqgate:outbox", "*", "channel", "stream", "type", "note", "ackWithin", "1");

    await until(() => webhook.calls.length >= 7);
    const channels = webhook.calls.map(({ event }) => event.channel).sort();
    assert.deepEqual(channels, ["cloudevent", "function", "http", "insert", "other-database", "producer", "stream"]);
    assert.equal(new Set(webhook.calls.map(({ id }) => id)).size, 7, "each event has a webhook-id of its own");
  });

  scenario("of two nodes one fires each deadline, and an ack on either settles it", async () => {
    const webhook = await startWebhook();
    const gateway = await startPostgresGateway(webhook.flags);
    const peer = await startPeer(gateway, webhook.flags);
    await peer.connect({ token: await token("42"), lastSeq: 0, autoAck: true });
    const unseen = range(1, 200).map((n) => `unseen-${n}`);
    await gateway.publish([
      due("user:42", "seen", AMPLE),
      ...unseen.map((id) => due("user:7", id, AMPLE)),
      due("other", "last", AMPLE + 1),
    ]);
    await until(() => new Set(webhook.eventIds()).size > unseen.length);
    assert.deepEqual(webhook.eventIds().sort(), ["last", ...unseen].sort());
  });
});
