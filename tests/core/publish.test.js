import assert from "node:assert/strict";
import { assertLog, assertProblem, onBothStacks, range, scenario, unique } from "../support/index.js";

onBothStacks("publishing over HTTP", (stack) => {
  scenario("each channel is numbered from 1 on its own", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    assert.deepEqual(await gateway.publish({ channel, type: "a", id: "x" }), { channel, seq: 1, id: "x", duplicate: false });
    assert.equal((await gateway.publish({ channel, type: "a" })).seq, 2);
    assert.equal((await gateway.publish({ channel: channel.toUpperCase(), type: "a", id: "x" })).seq, 1);
  });

  scenario("a stored event has one form on the socket, in a replay and over REST", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const live = await gateway.watch(channel);
    const event = { channel, id: "ord_1", type: "order.confirmed", entityId: "1", payload: { total: 2999 } };
    await gateway.publish(event);
    const [frame] = await live.received(1);
    const { mark, createdAt, ...rest } = frame;
    assert.deepEqual(rest, { ...event, seq: 1 });
    assert.match(mark, /^\w+$/);
    assert.equal(new Date(createdAt).toISOString(), createdAt);
    assert.equal((await (await gateway.watch(channel)).received(1))[0].text, frame.text);
    assert.deepEqual(await gateway.history(channel), [frame]);
  });

  scenario("an event with no id gets a random one, and with no payload gets null", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const { events } = await gateway.publish([{ channel, type: "a" }, { channel, type: "a" }]);
    assert.notEqual(events[0].id, events[1].id);
    assert.deepEqual((await gateway.history(channel)).map(({ id, payload }) => [id, payload]), events.map(({ id }) => [id, null]));
  });

  scenario("an id seen before returns its first seq, whatever the spacing and key order", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const event = (payload) => `{"channel":"${channel}","type":"a","id":"x","payload":${payload}}`;
    await gateway.publish(event('{"a":1,"b":{"c":[1,2],"d":2}}'));
    await gateway.publish({ channel, type: "a", id: "y" });
    const again = await gateway.publish(event('{ "b": {"d": 2, "c": [1, 2]},\n "a": 1 }'));
    assert.deepEqual(again, { channel, seq: 1, id: "x", duplicate: true });
    assertLog(await gateway.history(channel), ["x", "y"]);
  });

  scenario("an id with other content is a conflict, and takes no seq", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const post = (type, payload) => gateway.post("/events", `{"channel":"${channel}","type":"${type}","id":"x","payload":${payload}}`);
    assert.equal((await post("a", "[9007199254740993,1]")).status, 200);
    for (const other of [["b", "[9007199254740993,1]"], ["a", "[1,9007199254740993]"], ["a", "[9007199254740992,1]"]]) {
      const answer = await post(...other);
      assertProblem(answer, 409, "id_conflict");
      assert.equal(answer.body.retryable, false);
    }
    assert.equal((await gateway.publish({ channel, type: "a" })).seq, 2);
  });

  scenario("an integer id, event_id and Idempotency-Key all name the same key", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const duplicate = { channel, seq: 1, id: "7", duplicate: true };
    await gateway.publish({ channel, type: "a", id: 7 });
    assert.deepEqual(await gateway.publish({ channel, type: "a", event_id: "7" }), duplicate);
    assert.deepEqual(await gateway.publish({ channel, type: "a" }, { headers: { "idempotency-key": "7" } }), duplicate);
  });

  scenario("the same id twice in one batch is one event with one seq, and leaves no hole", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const { events } = await gateway.publish({ events: ["x", "y", "x", "z"].map((id) => ({ channel, type: "a", id })) });
    assert.deepEqual(events.map(({ seq, duplicate }) => [seq, duplicate]), [[1, false], [2, false], [1, true], [3, false]]);
    assertLog(await gateway.history(channel), ["x", "y", "z"]);
  });

  scenario("a batch over several channels answers for each event in order", async () => {
    const gateway = await stack.gateway();
    const [a, b] = [unique(), unique()];
    await gateway.fill(b, 2);
    const { events } = await gateway.publish({ events: [b, a, b, a].map((channel) => ({ channel, type: "a" })) });
    assert.deepEqual(events.map(({ channel, seq }) => [channel, seq]), [[b, 3], [a, 1], [b, 4], [a, 2]]);
  });

  scenario("a batch with one conflicting or invalid event stores nothing on any channel", async () => {
    const gateway = await stack.gateway();
    const [a, b] = [unique(), unique()];
    await gateway.publish({ channel: b, type: "a", id: "taken" });
    const good = { channel: a, type: "a", id: "good" };
    assertProblem(await gateway.post("/events", [good, { channel: b, type: "other", id: "taken" }]), 409, "id_conflict");
    assertProblem(await gateway.post("/events", [good, { ...good, payload: 1 }]), 409, "id_conflict");
    assertProblem(await gateway.post("/events", [good, { channel: b, type: "$reset" }]), 400, "invalid_request", /type/);
    assert.deepEqual([await gateway.head(a), await gateway.head(b)], [0, 1]);
    assert.deepEqual(await gateway.publish(good), { channel: a, seq: 1, id: "good", duplicate: false });
  });

  scenario("an invalid event is refused by the name of its field", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    const faults = [
      ...[undefined, "", " a", "a ", "a\nb", "a\0", "é".repeat(128), ["a"]].map((value) => ["channel", value]),
      ...[undefined, "", "$gap", "a".repeat(256)].map((value) => ["type", value]),
      ["id", ""],
      ["id", { a: 1 }],
      ["idempotencyKey", "x"],
    ];
    for (const [field, value] of faults) {
      assertProblem(await gateway.post("/events", { channel, type: "a", [field]: value }), 400, "invalid_request", new RegExp(field));
    }
    assertProblem(await gateway.post("/events", '{"channel":'), 400, "invalid_request");
    assert.equal(await gateway.head(channel), 0);
  });

  scenario("names with quotes, wildcards and other scripts stay text", async () => {
    const gateway = await stack.gateway();
    for (const name of [`o'brien "x" \\ {a,b}; --`, "NULL", "a*%_", "注文:🎉", `${"é".repeat(127)}a`]) {
      const socket = await gateway.watch(name);
      await gateway.publish({ channel: name, type: name, id: name, entityId: name });
      for (const [event] of [await socket.received(1), await gateway.history(name)]) {
        assert.deepEqual([event.channel, event.type, event.id, event.entityId, event.seq], [name, name, name, name, 1]);
      }
    }
  });

  scenario("confirmed events, their marks and their ids survive kill -9", async () => {
    const gateway = await stack.start();
    const batch = range(1, 50).map((id) => ({ channel: "a", type: "a", id }));
    const socket = await gateway.watch("a");
    await gateway.publish(batch);
    const sent = await socket.received(50);
    await gateway.restart();
    assert.deepEqual(await gateway.history("a"), sent);
    assert.ok((await gateway.publish(batch)).events.every(({ duplicate }) => duplicate));
    assert.equal((await gateway.publish({ channel: "a", type: "a" })).seq, 51);
  });
});

onBothStacks("reading over HTTP", (stack) => {
  scenario("pages follow each other by nextSince until hasMore is false", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 250);
    const summary = async (query) => {
      const { head, notifications, nextSince, hasMore } = await gateway.page({ channel, ...query });
      return [head, notifications.map(({ seq }) => seq), nextSince, hasMore];
    };
    assert.deepEqual(await summary({}), [250, range(1, 100), 100, true]);
    assert.deepEqual(await summary({ since: 100, limit: 149 }), [250, range(101, 249), 249, true]);
    assert.deepEqual(await summary({ since: 249, limit: 1 }), [250, [250], 250, false]);
    assert.deepEqual(await summary({ since: 250 }), [250, [], 250, false]);
  });

  scenario("a channel that was never used reads as empty", async () => {
    const channel = unique();
    const page = await (await stack.gateway()).page({ channel });
    assert.deepEqual(page, { channel, head: 0, notifications: [], nextSince: 0, nextMark: null, hasMore: false });
  });

  scenario("an event's id can stand for its position", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.publish(["first", "3", "last"].map((id) => ({ channel, type: "a", id })));
    const ids = async (query) => (await gateway.page({ channel, ...query })).notifications.map(({ id }) => id);
    assert.deepEqual(await ids({ since: "first" }), ["3", "last"]);
    assert.deepEqual(await ids({ sinceId: "3" }), ["last"]);
    assert.deepEqual(await ids({ since: "3" }), []);
  });

  scenario("a position that is not in the log is a reset, and the page starts again", async () => {
    const gateway = await stack.gateway();
    const channel = unique();
    await gateway.fill(channel, 3);
    const { nextMark } = await gateway.page({ channel, limit: 2 });
    assert.equal((await gateway.page({ channel, since: 2, lastMark: nextMark })).reset, undefined);
    for (const query of [{ since: 4 }, { since: 2, lastMark: "AAAAAAAA" }, { sinceId: "unknown" }]) {
      const { reset, notifications } = await gateway.page({ channel, ...query });
      assert.deepEqual([reset, notifications.length], [true, 3], JSON.stringify(query));
    }
  });
});
