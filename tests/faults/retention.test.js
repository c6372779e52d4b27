import assert from "node:assert/strict";
import { describe } from "node:test";
import { assertProblem, onBothStacks, range, scenario, startPostgresGateway, token, until } from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { openStream } from "../support/sse.js";
import { startWebhook } from "../support/webhook.js";

const emptied = (gateway, channel) => until(async () => (await gateway.history(channel)).length === 0, { interval: 200 });

/** Lets the events so far expire, and keeps those that come afterwards. */
async function expire(gateway, channel) {
  await emptied(gateway, channel);
  await gateway.restart({ retention: "1h" });
}

describe("retention", { concurrency: true }, () => {
  onBothStacks("old events", (stack) => {
    scenario("numbering goes on, and every transport announces the gap", async () => {
      const gateway = await stack.start({ retention: "2s" });
      await gateway.publish(named("news", "a", "b", "c"));
      await expire(gateway, "news");
      assert.equal(await gateway.head("news"), 3);

      const early = await gateway.watch("news", { lastSeq: 1 });
      await assertStory(early, ["$gap 2-3"]);
      await gateway.publish(named("news", "d"));
      await assertStory(early, ["$gap 2-3", "4:d"]);
      await assertStory(await gateway.watch("news"), ["$gap 1-3", "4:d"]);
      await assertStory(await openStream(gateway, { channel: "news", since: 2 }), ["$gap 3-3", "4:d"]);
      const { gap, notifications, reset } = await gateway.page({ channel: "news", since: 1 });
      assert.deepEqual([gap, notifications.map(({ seq }) => seq), reset], [{ from: 2, to: 3 }, [4], undefined]);
      assert.ok((await gateway.metric("seqgate_gaps_total")) >= 3);
    });

    scenario("a client that was up to date gets neither gap nor reset, and one from another history gets both", async () => {
      const gateway = await stack.start({ retention: "2s" });
      const watcher = await gateway.watch("news");
      await gateway.publish(named("news", "a", "b"));
      const [, { mark }] = await watcher.received(2);
      await expire(gateway, "news");

      const current = await gateway.watch("news", { lastSeq: 2, lastMark: mark });
      const foreign = await gateway.watch("news", { lastSeq: 2, lastMark: "AAAAAAAA" });
      await gateway.publish(named("news", "c"));
      await assertStory(current, ["3:c"]);
      await assertStory(foreign, ["$reset", "$gap 1-2", "3:c"]);
    });

    scenario("neither a live channel's memory nor a client's buffer serves an expired event", async () => {
      const gateway = await stack.start({ retention: "3s" });
      await gateway.watch("user:42");
      const hello = { token: await token("42"), clientId: "tab", lastSeq: 0 };
      const away = await gateway.connect(hello);
      await gateway.publish(named("user:42", "a", "b"));
      await away.received(2);
      await away.drop();
      await emptied(gateway, "user:42");
      await assertStory(await gateway.connect(hello), ["$gap 1-2"]);
    });

    scenario("an id outlives its event for the dedupe window", async () => {
      const gateway = await stack.start({ retention: "1s", dedupeWindow: "1h" });
      const event = { channel: "news", type: "note", id: "a", payload: { n: 1 } };
      await gateway.publish(event);
      await emptied(gateway, "news");
      assert.deepEqual(await gateway.publish(event), { channel: "news", seq: 1, id: "a", duplicate: true });
      assertProblem(await gateway.post("/events", { ...event, payload: { n: 2 } }), 409, "id_conflict");
      const { body } = await gateway.get("/admin/events?channel=news&id=a");
      assert.deepEqual([body.seq, body.event], [1, null]);
    });

    scenario("an id is held as long as its event, even past the dedupe window, and is then free", async () => {
      const gateway = await stack.start({ retention: "4s", dedupeWindow: "1s" });
      const [event] = named("news", "a");
      const began = Date.now();
      await gateway.publish(event);
      const again = await until(
        async () => {
          const result = await gateway.publish(event);
          return !result.duplicate && result;
        },
        { interval: 200 },
      );
      assert.equal(again.seq, 2);
      assert.ok(Date.now() - began >= 4000);
    });

    scenario("a large backlog expires while publishing goes on without a hole", async () => {
      const gateway = await stack.start({ retention: "2s", dedupeWindow: "2s" });
      const live = await gateway.watch("live");
      await gateway.fill("backlog", 12_000);
      let published = 0;
      await until(async () => {
        published = (await gateway.publish({ channel: "live", type: "tick" })).seq;
        return (await gateway.page({ channel: "backlog", limit: 1 })).gap?.to === 12_000;
      });
      await live.received(published);
      assert.deepEqual(live.seqs(), range(1, published));
    });
  });

  scenario("the rows of expired events, their ids, deadlines and the commit feed are deleted", async () => {
    const gateway = await startPostgresGateway({ retention: "2s", dedupeWindow: "2s", ...(await startWebhook()).flags });
    for (const n of range(1, 20)) await gateway.publish({ channel: `room:${n % 4}`, type: "tick", ackWithin: 1 });
    const rows = (table) => gateway.database.value(`select count(*)::int from seqgate.${table}`);
    await until(async () => (await rows("events")) === 0);
    // The feed is kept for a minute, whatever the retention.
    await gateway.database.query("update seqgate.feed set created_at = created_at - interval '1 hour'");
    await until(async () => (await rows("feed where channels is not null")) + (await rows("deadlines")) === 0);
    assert.equal(await rows("channels"), 4);
  });
});
