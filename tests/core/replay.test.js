// Clients that are far behind, slow, or all back at once.
import assert from "node:assert/strict";
import { onBothStacks, openSocket, range, scenario, token, until } from "../support/index.js";

const REPLAYED = 'seqgate_replayed_events_total{source="log"}';

function assertCounts(socket, last) {
  assert.equal(socket.events.findIndex(({ seq }, index) => seq !== index + 1), -1);
  assert.equal(socket.events.length, last);
}

onBothStacks("replay", (stack) => {
  scenario("a client 100,000 events behind gets them all after a deploy, read only as it takes them", async () => {
    const gateway = await stack.start();
    await gateway.fill("a", 100_000);
    await gateway.stop();
    await gateway.start();

    const slow = await gateway.watch("a", { window: 10 });
    await slow.received(10);
    await slow.roundTrip();
    assert.ok((await gateway.metric(REPLAYED)) <= 2000, "the gateway read far ahead of a client that takes nothing");

    const socket = await gateway.watch("a");
    await gateway.fill("a", 10);
    await socket.received(100_010, 120_000);
    assertCounts(socket, 100_010);
    assert.ok(socket.events.slice(0, 100_000).every(({ seq, payload }) => payload.n === seq));
    assert.ok((await gateway.metric(REPLAYED)) >= 99_000);
  });

  scenario("a client that stops reading holds up nobody, and later catches up", async () => {
    const gateway = await stack.start();
    const [stalled, healthy] = [await gateway.watch("a"), await gateway.watch("a")];
    stalled.ws.pause();
    // 24 MB is more than the kernel buffers for one connection.
    const batch = range(1, 20).map(() => ({ channel: "a", type: "big", payload: "x".repeat(60_000) }));
    for (const round of range(1, 20)) {
      await gateway.publish(batch);
      await healthy.received(round * 20);
    }
    assert.ok((await gateway.stats()).totals.sent < 800, "the gateway queued everything for the stalled client");
    stalled.ws.resume();
    await stalled.received(400);
    assertCounts(stalled, 400);
    assertCounts(healthy, 400);
  });

  scenario("400 clients that return at once share queries, while publishing goes on", async () => {
    const gateway = await stack.start();
    const users = range(1, 400);
    const round = () => gateway.publish(users.map((user) => ({ channel: `user:${user}`, type: "tick" })));
    await round();
    await round();
    await gateway.restart();
    const tokens = await Promise.all(users.map((user) => token(String(user))));
    const sockets = await Promise.all(users.map(() => openSocket(gateway)));

    // Frozen, so that all the hellos are waiting when it wakes however slow this process is.
    await gateway.freeze();
    sockets.forEach((socket, index) => socket.send({ type: "hello", token: tokens[index], lastSeq: 1 }));
    await until(() => sockets.every(({ ws }) => ws.bufferedAmount === 0));
    gateway.thaw();
    await round();
    for (const socket of sockets) {
      await socket.received(2);
      assert.deepEqual(socket.seqs(), [2, 3]);
    }
    const reads = await gateway.metric("seqgate_log_reads_total");
    assert.ok(reads > 0 && reads < users.length, `${reads} queries for ${users.length} clients`);
  });
});
