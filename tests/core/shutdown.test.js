import assert from "node:assert/strict";
import { holdCommits, onBothStacks, range, scenario, startPostgresGateway, token, until } from "../support/index.js";

onBothStacks("SIGTERM", (stack) => {
  scenario("readiness ends, sockets are told to come back, and the process exits with 0", async () => {
    const gateway = await stack.start({ drain: "2s" });
    const sockets = await Promise.all(range(1, 30).map(() => gateway.watch("a")));
    gateway.child.signal("SIGTERM");
    await until(async () => (await gateway.get("/readyz")).status === 503, { timeout: 5000 });
    for (const socket of sockets) assert.equal((await socket.closed()).code, 1012);
    assert.deepEqual(await gateway.child.finished(), { code: 0, signal: null });
  });

  scenario("every publish that was confirmed around the signal is in the log", async () => {
    const gateway = await stack.start();
    const confirmed = [];
    const publishers = range(1, 8).map(async (publisher) => {
      for (const n of range(1, 5000)) {
        const answer = await gateway.post("/events", { channel: "a", type: "a", id: `${publisher}-${n}` }).catch(() => undefined);
        if (answer?.status !== 200) return assert.ok(!answer || answer.body.retryable, answer?.text);
        confirmed.push(answer.body);
      }
    });
    await until(() => confirmed.length >= 100);
    assert.equal((await gateway.stop()).code, 0);
    await Promise.all(publishers);
    await gateway.start();
    const log = await gateway.history("a");
    for (const { seq, id } of confirmed) assert.equal(log[seq - 1].id, id);
  });
});

scenario("SIGTERM lets a commit in flight finish and be answered", async () => {
  const gateway = await startPostgresGateway();
  const socket = await gateway.watch("other");
  const hold = await holdCommits(gateway.database);
  const answer = gateway.post("/events", { channel: "a", type: "a" });
  await hold.inFlight();
  gateway.child.signal("SIGTERM");
  await socket.closed();
  await hold.release();
  assert.equal((await answer).body.seq, 1);
  assert.equal((await gateway.child.finished()).code, 0);
});

scenario("an ack just before SIGTERM is saved for the next process", async () => {
  const gateway = await startPostgresGateway();
  const hello = { token: await token("42"), clientId: "tab" };
  await gateway.fill("user:42", 3);
  const socket = await gateway.connect({ ...hello, lastSeq: 0 });
  await socket.received(3);
  socket.ack(2);
  await socket.roundTrip();
  await gateway.stop();
  await gateway.start();
  assert.equal((await (await gateway.connect(hello)).subscribe()).since, 2);
});
