import assert from "node:assert/strict";
import { onBothStacks, openSocket, range, scenario, token, unique, until } from "../support/index.js";

const types = (socket) => socket.frames.map(({ type }) => type);

onBothStacks("the socket", (stack) => {
  scenario("hello with lastSeq is a whole client: welcome, what it missed, then live events", async () => {
    const gateway = await stack.gateway();
    const user = unique("user");
    const channel = `user:${user}`;
    await gateway.fill(channel, 5);
    const socket = await gateway.connect({ token: await token(user, { exp: 4102444800 }), clientId: "tab", lastSeq: 3, autoAck: true });
    const [{ mark }] = await socket.received(2);
    await gateway.fill(channel, 1);
    await socket.received(3);
    assert.deepEqual(socket.frames.slice(0, 2), [
      { type: "$welcome", user, clientId: "tab", heartbeat: 25, expiresAt: "2100-01-01T00:00:00.000Z" },
      { type: "$subscribed", channel, head: 5, since: 3, sinceMark: mark, resumed: true },
    ]);
    assert.deepEqual(socket.seqs(), [4, 5, 6]);
  });

  scenario("frames may follow hello without waiting for the welcome", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 1);
    const socket = await openSocket(gateway);
    socket.send({ type: "hello", token: gateway.apiKey });
    socket.send({ type: "subscribe", channel, lastSeq: 0 });
    await socket.received(1);
    assert.deepEqual(types(socket), ["$welcome", "$subscribed", "tick"]);
    assert.equal(socket.frames[0].user, null);
    assert.match(socket.frames[0].clientId, /./);
  });

  scenario("with no position a subscription starts at the head, and says so", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 3);
    const socket = await gateway.connect();
    const { head, since, resumed } = await socket.subscribe({ channel });
    assert.deepEqual({ head, since, resumed }, { head: 3, since: 3, resumed: false });
    await gateway.fill(channel, 1);
    await socket.received(1);
    assert.deepEqual(socket.seqs(), [4]);
  });

  scenario("one connection follows 200 channels, each from its own position", async () => {
    const gateway = await stack.gateway();
    const channels = range(1, 200).map(() => unique());
    const round = () => gateway.publish(channels.map((channel) => ({ channel, type: "tick" })));
    await round();
    await round();
    const socket = await gateway.connect();
    channels.forEach((channel, index) => socket.send({ type: "subscribe", channel, lastSeq: index % 2 }));
    await round();
    await socket.received(500);
    channels.forEach((channel, index) => assert.deepEqual(socket.seqs(channel), range((index % 2) + 1, 3)));
  });

  scenario("unsubscribing ends one channel and leaves the others", async () => {
    const gateway = await stack.gateway();
    const [left, kept] = [unique(), unique()];
    const socket = await gateway.watch(left);
    await socket.subscribe({ channel: kept, lastSeq: 0 });
    socket.send({ type: "unsubscribe", channel: left });
    assert.equal((await socket.next("$unsubscribed")).channel, left);
    await gateway.fill(left, 1);
    await gateway.fill(kept, 1);
    await socket.received(1);
    await socket.roundTrip();
    assert.deepEqual(socket.events.map(({ channel }) => channel), [kept]);
  });

  scenario("subscribing again replaces the subscription", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 2);
    const socket = await gateway.watch(channel);
    await socket.received(2);
    await socket.subscribe({ channel, lastSeq: 1 });
    await gateway.fill(channel, 1);
    await socket.received(4);
    await socket.roundTrip();
    assert.deepEqual(socket.seqs(), [1, 2, 2, 3]);
  });

  scenario("a window caps the unacked events, and each ack opens it again", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 20);
    const socket = await gateway.watch(channel, { window: 3 });
    const restsAt = async (seq) => {
      await socket.received(seq);
      await socket.roundTrip();
      assert.deepEqual(socket.seqs(), range(1, seq));
    };
    await restsAt(3);
    socket.ack(2, channel);
    await restsAt(5);
    socket.ack(1, channel);
    await restsAt(5);
    // An ack past what was sent counts as the last one sent.
    socket.ack(1000, channel);
    await restsAt(8);
  });

  scenario("a full window on one channel does not hold back another", async () => {
    const gateway = await stack.gateway();
    const [full, free] = [unique(), unique()];
    const socket = await gateway.watch(full, { window: 1 });
    await socket.subscribe({ channel: free, lastSeq: 0 });
    await gateway.fill(full, 5);
    await gateway.fill(free, 5);
    await socket.received(6);
    assert.deepEqual([socket.seqs(full), socket.seqs(free)], [[1], range(1, 5)]);
  });

  scenario("a position past the head, or with another mark, is reset to the start", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 2);
    for (const position of [{ lastSeq: 3 }, { lastSeq: 2, lastMark: "AAAAAAAA" }, { lastSeq: 1, lastMark: "AAAAAAAA" }]) {
      const socket = await gateway.watch(channel, position);
      await socket.received(2);
      assert.deepEqual(types(socket), ["$welcome", "$subscribed", "$reset", "tick", "tick"]);
      assert.deepEqual([socket.frames[1].since, socket.frames[2].channel, socket.seqs()], [0, channel, [1, 2]]);
    }
  });

  scenario("a position that was only just confirmed is never reset", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const socket = await gateway.connect();
    await Promise.all(range(1, 4).map(async () => {
      const own = await gateway.connect();
      for (let round = 0; round < 25; round++) {
        const { seq } = await gateway.publish({ channel, type: "tick" });
        assert.equal((await own.subscribe({ channel, lastSeq: seq })).since, seq);
      }
      assert.deepEqual(own.ofType("$reset"), []);
    }));
    assert.equal((await socket.subscribe({ channel })).head, 100);
  });

  scenario("a first frame that is not a hello gets an error and a close", async () => {
    const gateway = await stack.gateway();
    for (const first of [{ type: "subscribe", channel: "a" }, "not json", "[]"]) {
      const socket = await openSocket(gateway);
      socket.send(first);
      assert.equal((await socket.closed()).code, 1008);
      assert.deepEqual(types(socket), ["$error"]);
      assert.equal(socket.frames[0].retryable, false);
    }
  });

  scenario("an invalid channel fails that subscription alone", async () => {
    const socket = await (await stack.gateway()).connect();
    socket.send({ type: "subscribe", channel: " padded" });
    const { code, channel, message } = await socket.next("$error");
    assert.deepEqual([code, channel], ["invalid_request", " padded"]);
    assert.match(message, /channel/);
    await socket.subscribe({ channel: unique() });
  });

  scenario("heartbeats keep a client that only answers WebSocket pings, and a silent one is closed", async () => {
    const gateway = await stack.start({ heartbeat: "1s", idleTimeout: "3s" });
    const alive = await gateway.watch("a");
    const silent = await openSocket(gateway, { autoPong: false });
    silent.send({ type: "hello", token: gateway.apiKey });
    assert.equal((await silent.closed()).code, 1001);
    const beats = alive.ofType("$ping").length;
    await until(() => alive.ofType("$ping").length > beats);
    assert.equal(alive.welcome.heartbeat, 1);
    await gateway.fill("a", 1);
    await alive.received(1);
  });
});
