import assert from "node:assert/strict";
import { assertProblem, onBothStacks, range, scenario, startPeer, startPostgresGateway, unique, until } from "../support/index.js";

/** Starts an epoch. `send` posts its batch number `seq`, with one event for each channel. */
async function register(gateway, name) {
  const { status, body } = await gateway.post(`/producers/${name}`);
  assert.equal(status, 200);
  const send = (seq, channels, { checkpoint, via = gateway } = {}) =>
    via.post("/events", {
      producer: { name, epoch: body.epoch, seq, checkpoint },
      events: channels.map((channel) => ({ channel, type: "tick", payload: seq })),
    });
  return { ...body, send };
}

const asDuplicates = ({ body }) => body.events.map((result) => ({ ...result, duplicate: true }));

/**
 * Copies the numbers up to `last` to two channels, with no ids, from the checkpoint on.
 * Returns whether it finished, which a fenced copy does not.
 */
async function copyJob(gateway, name, channels, last) {
  const { epoch, checkpoint } = await register(gateway, name);
  for (let seq = 1, n = Number(checkpoint ?? 0) + 1; n <= last; seq++, n++) {
    const events = channels.map((channel) => ({ channel, type: "copied", payload: n }));
    const answer = await gateway.post("/events", { producer: { name, epoch, seq, checkpoint: String(n) }, events });
    if (answer.status === 200) continue;
    assertProblem(answer, 409, "producer_fenced");
    return false;
  }
  return true;
}

async function assertCopiedOnce(gateway, channels, last) {
  for (const channel of channels) assert.deepEqual((await gateway.history(channel)).map(({ payload }) => payload), range(1, last));
}

/** Starts each copy of the job while the one before it is still running. */
async function raceZombies(nodes) {
  const [name, channels, last] = [unique("job"), [unique(), unique()], 200];
  const copies = [];
  for (const copy of range(0, 3)) {
    await until(async () => (await nodes[0].head(channels[0])) >= copy * 15, { interval: 1 });
    copies.push(copyJob(nodes[copy % nodes.length], name, channels, last));
  }
  const finished = await Promise.all(copies);
  assert.deepEqual([finished[0], finished[3]], [false, true]);
  await assertCopiedOnce(nodes[0], channels, last);
}

onBothStacks("producers", (stack) => {
  scenario("each epoch is handed the last checkpoint that was committed", async () => {
    const gateway = await stack.gateway();
    const [name, channel] = [unique("job"), unique()];
    const first = await register(gateway, name);
    assert.deepEqual([first.name, first.epoch, first.checkpoint], [name, 1, null]);
    await first.send(1, [channel], { checkpoint: "offset 10" });
    await first.send(2, [channel]);
    const second = await register(gateway, name);
    assert.deepEqual([second.epoch, second.checkpoint], [2, "offset 10"]);
    assert.equal((await second.send(1, [], { checkpoint: "offset 20" })).status, 200);
    assert.equal((await register(gateway, name)).checkpoint, "offset 20");
  });

  scenario("a new epoch fences the earlier ones, whose batches store nothing", async () => {
    const gateway = await stack.gateway();
    const [name, channel] = [unique("job"), unique()];
    const zombie = await register(gateway, name);
    await zombie.send(1, [channel], { checkpoint: "1" });
    await register(gateway, name);
    for (const seq of [1, 2]) assertProblem(await zombie.send(seq, [channel], { checkpoint: "zombie" }), 409, "producer_fenced");
    assert.equal(await gateway.head(channel), 1);
    assert.equal((await register(gateway, name)).checkpoint, "1");
  });

  scenario("repeating one of the last five batches returns its first results, and an older one is refused", async () => {
    const gateway = await stack.gateway();
    const channels = [unique(), unique()];
    const producer = await register(gateway, unique("job"));
    const answers = [];
    for (const seq of range(1, 7)) answers[seq] = await producer.send(seq, channels, { checkpoint: `${seq}` });
    for (const seq of [7, 6, 5, 4, 3]) {
      assert.deepEqual((await producer.send(seq, channels, { checkpoint: `${seq}` })).body.events, asDuplicates(answers[seq]));
    }
    assertProblem(await producer.send(2, channels), 409, "out_of_order_sequence");
    await assertCopiedOnce(gateway, channels, 7);
    assert.equal((await register(gateway, producer.name)).checkpoint, "7");
  });

  scenario("copies of one batch that race are stored once", async () => {
    const gateway = await stack.gateway();
    const channels = [unique()];
    const producer = await register(gateway, unique("job"));
    const answers = await Promise.all(range(1, 10).map(() => producer.send(1, channels)));
    assert.equal(answers.filter(({ body }) => !body.events[0].duplicate).length, 1);
    for (const answer of answers) assert.deepEqual(asDuplicates(answer), asDuplicates(answers[0]));
    await assertCopiedOnce(gateway, channels, 1);
  });

  scenario("a skipped batch number and an unknown producer are refused", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const producer = await register(gateway, unique("job"));
    assertProblem(await producer.send(2, [channel]), 409, "out_of_order_sequence", /1/);
    const stranger = { producer: { name: "never-started", epoch: 1, seq: 1 }, events: [{ channel, type: "a" }] };
    assertProblem(await gateway.post("/events", stranger), 404, "unknown_producer");
    assert.equal((await producer.send(1, [channel])).body.events[0].seq, 1);
  });

  scenario("a refused batch moves neither the batch number nor the checkpoint", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const { name, epoch, send } = await register(gateway, unique("job"));
    await gateway.publish({ channel, type: "a", id: "taken" });
    const batch = { producer: { name, epoch, seq: 1, checkpoint: "lost" }, events: [{ channel, type: "other", id: "taken" }] };
    assertProblem(await gateway.post("/events", batch), 409, "id_conflict");
    assert.equal((await send(1, [channel])).body.events[0].duplicate, false);
    assert.equal((await register(gateway, name)).checkpoint, null);
  });

  scenario("a job that is started again and again beside its zombies copies each item once", async () => {
    await raceZombies([await stack.gateway()]);
  });

  scenario("a job whose gateway is killed goes on from its checkpoint, and copies each item once", async () => {
    const gateway = await stack.start();
    const channels = ["a", "b"];
    const interrupted = assert.rejects(copyJob(gateway, "job", channels, 300), /ECONN|socket hang up/);
    await until(async () => (await gateway.head("a")) >= 20, { interval: 1 });
    await gateway.kill();
    await interrupted;
    await gateway.start();
    assert.ok(await copyJob(gateway, "job", channels, 300));
    await assertCopiedOnce(gateway, channels, 300);
  });

  scenario("a batch that is repeated after kill -9 is still recognised", async () => {
    const gateway = await stack.start();
    const producer = await register(gateway, "job");
    const first = await producer.send(1, ["a", "b"]);
    await gateway.restart();
    assert.deepEqual((await producer.send(1, ["a", "b"])).body.events, asDuplicates(first));
    assert.equal((await producer.send(2, ["a"])).body.events[0].seq, 2);
  });
});

scenario("a producer's batches and its fencing hold across nodes", async () => {
  const first = await startPostgresGateway();
  const nodes = [first, await startPeer(first)];
  const producer = await register(first, "job");
  for (const seq of range(1, 20)) {
    const [one, other] = await Promise.all(nodes.map((via) => producer.send(seq, ["a"], { via })));
    assert.deepEqual(asDuplicates(one), asDuplicates(other));
  }
  await assertCopiedOnce(first, ["a"], 20);
  await raceZombies(nodes);
});
