// Where a client with no lastSeq starts: the record of its acks, in memory or in Redis.
import assert from "node:assert/strict";
import { onBothStacks, scenario, token, unique, until } from "../support/index.js";

async function visitor(gateway) {
  const user = unique("user");
  const credential = await token(user, { channels: ["shared:*"] });
  const visit = async (options = {}, clientId = "tab") => {
    const socket = await gateway.connect({ token: credential, clientId });
    const { since, resumed } = await socket.subscribe(options);
    return Object.assign(socket, { start: { since, resumed } });
  };
  return { channel: `user:${user}`, visit };
}

async function ackAndLeave(socket, seq, channel) {
  await socket.waitFor(() => socket.seqs().includes(seq));
  socket.ack(seq, channel);
  await socket.roundTrip();
  await socket.close();
}

onBothStacks("resuming with no lastSeq", (stack) => {
  scenario("a client goes on after its last ack", async () => {
    const gateway = await stack.gateway();
    const { channel, visit } = await visitor(gateway);
    const first = await visit();
    await gateway.fill(channel, 5);
    await ackAndLeave(first, 3);
    await gateway.fill(channel, 1);
    const second = await visit();
    assert.deepEqual(second.start, { since: 3, resumed: true });
    await second.received(3);
    assert.deepEqual(second.seqs(), [4, 5, 6]);
  });

  scenario("a client that never acked goes on from where it first began", async () => {
    const gateway = await stack.gateway();
    const { channel, visit } = await visitor(gateway);
    await gateway.fill(channel, 2);
    const first = await visit();
    await gateway.fill(channel, 2);
    await first.received(2);
    await first.drop();
    const second = await visit();
    assert.deepEqual(second.start, { since: 2, resumed: true });
    await second.received(2);
    assert.deepEqual(second.seqs(), [3, 4]);
  });

  scenario("a client that left an empty channel before any event gets what came meanwhile", async () => {
    const gateway = await stack.gateway();
    const { channel, visit } = await visitor(gateway);
    await (await visit()).drop();
    await gateway.fill(channel, 2);
    for (const position of [{}, { lastSeq: 0 }]) {
      const socket = await visit(position);
      assert.deepEqual(socket.start, { since: 0, resumed: true });
      await socket.received(2);
      assert.deepEqual(socket.seqs(), [1, 2]);
    }
  });

  scenario("an ack past what was sent does not skip later events", async () => {
    const gateway = await stack.gateway();
    const { channel, visit } = await visitor(gateway);
    await gateway.fill(channel, 2);
    const first = await visit({ lastSeq: 0 });
    await first.received(2);
    first.ack(1000);
    await first.roundTrip();
    await first.close();
    await gateway.fill(channel, 1);
    assert.deepEqual((await visit()).start, { since: 2, resumed: true });
  });

  scenario("a lastSeq wins over the record, and replaces it", async () => {
    const gateway = await stack.gateway();
    const { channel, visit } = await visitor(gateway);
    await gateway.fill(channel, 5);
    await ackAndLeave(await visit({ lastSeq: 0 }), 5);
    const second = await visit({ lastSeq: 1 });
    await second.received(4);
    await second.close();
    assert.deepEqual((await visit()).start, { since: 1, resumed: true });
  });

  scenario("a position belongs to one user, one client and one channel", async () => {
    const gateway = await stack.gateway();
    const [ann, bob] = [await visitor(gateway), await visitor(gateway)];
    const channel = unique("shared:news");
    await gateway.fill(channel, 3);
    await ackAndLeave(await ann.visit({ channel, lastSeq: 0 }), 1, channel);
    assert.deepEqual((await bob.visit({ channel })).start, { since: 3, resumed: false });
    assert.deepEqual((await ann.visit({ channel }, "other tab")).start, { since: 3, resumed: false });
    assert.deepEqual((await ann.visit()).start, { since: 0, resumed: false });
    assert.deepEqual((await ann.visit({ channel })).start, { since: 1, resumed: true });
  });

  scenario("two connections with one clientId both work, and only the newer keeps the record", async () => {
    const gateway = await stack.gateway();
    const { channel, visit } = await visitor(gateway);
    const [older, newer] = [await visit(), await visit()];
    await gateway.fill(channel, 5);
    await Promise.all([older.received(5), newer.received(5)]);
    await ackAndLeave(newer, 2);
    await ackAndLeave(older, 5);
    assert.deepEqual((await visit()).start, { since: 2, resumed: true });
  });

  scenario("after the record has expired a client is told so, and its lastSeq still gets everything", async () => {
    const gateway = await stack.start({ bufferTtl: "1s" });
    const { channel, visit } = await visitor(gateway);
    await gateway.fill(channel, 3);
    await ackAndLeave(await visit({ lastSeq: 0 }), 1);
    // Any visit would renew the record, so its age is all there is to wait for.
    const left = Date.now();
    await until(() => Date.now() - left > 4000);
    assert.deepEqual((await visit()).start, { since: 3, resumed: false });
    const socket = await visit({ lastSeq: 1 });
    await socket.received(2);
    assert.deepEqual(socket.seqs(), [2, 3]);
  });
});
