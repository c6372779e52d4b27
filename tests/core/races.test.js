import assert from "node:assert/strict";
import { assertLog, onBothStacks, range, scenario, unique } from "../support/index.js";

onBothStacks("races", (stack) => {
  scenario("16 publishers send each id twice while clients join, and every client sees 1…N", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const each = 100;
    const answers = [];
    const joining = [];
    // Publishers work in pairs on the same ids, so the two copies of an id race each other.
    await Promise.all(
      range(0, 15).map(async (publisher) => {
        for (const n of range(1, each)) {
          answers.push(await gateway.publish({ channel, type: "tick", id: `${publisher >> 1}-${n}`, payload: n }));
          if (answers.length % 125 === 1) joining.push(gateway.watch(channel));
        }
      }),
    );

    const total = 8 * each;
    const stored = answers.filter(({ duplicate }) => !duplicate).sort((a, b) => a.seq - b.seq);
    assert.deepEqual(stored.map(({ seq }) => seq), range(1, total));
    const ids = stored.map(({ id }) => id);
    assert.equal(new Set(ids).size, total);
    for (const { id, seq } of answers) assert.equal(ids[seq - 1], id);

    assert.equal(joining.length, 13);
    for (const socket of await Promise.all(joining)) assertLog(await socket.received(total), ids);
    assertLog(await gateway.history(channel), ids);
  });

  scenario("an event committed while a client turns from history to live comes once, in order", async () => {
    const gateway = await stack.gateway();
    const socket = await gateway.connect();
    for (const round of range(1, 60)) {
      const channel = unique();
      await gateway.fill(channel, 3);
      // The subscribe falls before, between and after the racing commits. Nothing follows to hide a miss.
      const racing = range(1, 3).map(() => gateway.publish({ channel, type: "raced" }));
      await Promise.all(racing.slice(0, round % 3));
      await Promise.all([socket.subscribe({ channel, lastSeq: 0 }), ...racing]);
      await socket.received(round * 6);
      assert.deepEqual(socket.seqs(channel), range(1, 6));
    }
  });

  scenario("batches that cross two channels in opposite order all commit, with no holes", async () => {
    const gateway = await stack.gateway();
    const channels = [unique(), unique()];
    const batch = (n) => (n % 2 ? channels : channels.toReversed()).map((channel) => ({ channel, type: "tick" }));
    const answers = await Promise.all(range(1, 100).map((n) => gateway.publish(batch(n))));
    for (const channel of channels) {
      const seqs = answers.map(({ events }) => events.find((event) => event.channel === channel).seq);
      assert.deepEqual(seqs.sort((a, b) => a - b), range(1, 100));
    }
  });

  scenario("concurrent requests share commits, and a refused one fails no other", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.publish({ channel, type: "tick", id: "taken", payload: 0 });
    const statuses = [];
    await Promise.all(
      range(1, 40).map(async (publisher) => {
        for (const n of range(1, 5)) {
          const { status } = await gateway.post("/events", { channel, type: "tick", id: publisher % 4 ? `${publisher}-${n}` : "taken", payload: n });
          statuses.push([status, publisher % 4 ? 200 : 409]);
        }
      }),
    );
    for (const [status, expected] of statuses) assert.equal(status, expected);
    const events = await gateway.history(channel);
    assert.deepEqual(events.map(({ seq }) => seq), range(1, 151));
    assert.ok(new Set(events.map(({ mark }) => mark)).size < events.length, "every event had a commit of its own");
  });
});
