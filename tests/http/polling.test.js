import assert from "node:assert/strict";
import {
  assertProblem,
  nowSeconds,
  onBothStacks,
  range,
  scenario,
  startPeer,
  startPostgresGateway,
  token,
  unique,
  until,
} from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { openStream } from "../support/sse.js";
import { receipt, receiptBecomes, startWebhook } from "../support/webhook.js";

const ids = (page) => page.notifications.map(({ id }) => id);

/** Starts a long poll, and returns it once a shorter poll that began later has run out. */
async function heldPoll(gateway, query, options) {
  let answered = false;
  const answer = gateway
    .get(`/notifications?${new URLSearchParams({ wait: 60, ...query })}`, options)
    .finally(() => (answered = true));
  await gateway.page({ channel: unique(), wait: 1 });
  assert.equal(answered, false, "the poll is held");
  return { answer };
}

onBothStacks("long polling", (stack) => {
  scenario("a held poll is answered by its channel's next event", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.publish(named(channel, "a"));
    const poll = await heldPoll(gateway, { channel, since: 1 });
    await gateway.publish(named(unique(), "elsewhere"));
    const { seq } = await gateway.publish(named(channel, "b")[0]);
    const { body } = await poll.answer;
    assert.deepEqual([ids(body), body.head, body.nextSince, body.hasMore], [["b"], seq, seq, false]);
    assert.equal(body.nextMark, body.notifications[0].mark);
  });

  scenario("a poll that nothing answers comes back empty after its wait, with its position", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.publish(named(channel, "a"));
    const [{ mark }] = await gateway.history(channel);
    const began = performance.now();
    const page = await gateway.page({ channel, since: 1, lastMark: mark, wait: 1 });
    assert.ok(performance.now() - began >= 950);
    assert.deepEqual(page, { channel, head: 1, notifications: [], nextSince: 1, nextMark: mark, hasMore: false });
  });

  scenario("events, a gap or a reset are answered without waiting", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    const poll = (query) => gateway.page({ channel, wait: 60, ...query }, { signal: AbortSignal.timeout(30_000) });
    assert.equal((await poll({ since: 5 })).reset, true);
    await gateway.publish(named(channel, "a", "b"));
    assert.deepEqual(ids(await poll({ since: 1 })), ["b"]);
    await gateway.post("/admin/erase", { channel });
    const { gap, nextSince } = await poll({ since: 0 });
    assert.deepEqual([gap, nextSince], [{ from: 1, to: 2 }, 2]);
  });

  scenario("a polling loop that races with its publisher sees every event once", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    const publishing = (async () => {
      for (const n of range(1, 150)) await gateway.publish({ channel, type: "tick", payload: n });
    })();
    const seen = [];
    for (let position = { since: 0 }; seen.length < 150;) {
      const page = await gateway.page({ channel, wait: 30, limit: 7, ...position });
      assert.ok(page.notifications.length > 0 && !page.reset, JSON.stringify(page));
      seen.push(...page.notifications.map(({ payload }) => payload));
      position = { since: page.nextSince, lastMark: page.nextMark };
    }
    await publishing;
    assert.deepEqual(seen, range(1, 150));
  });

  scenario("a held poll does not outlive its token", async () => {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    const jwt = await token(user, { exp: nowSeconds() + 2 });
    const answer = await gateway.get("/notifications?wait=60", { token: jwt, signal: AbortSignal.timeout(30_000) });
    assert.ok(answer.body.code === "token_expired" || answer.body.notifications.length === 0, answer.text);
  });

  scenario("a held poll gives a revoked user nothing more", async () => {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    const poll = await heldPoll(gateway, {}, { token: await token(user) });
    await gateway.post("/admin/revoke", { user });
    await gateway.publish(named(`user:${user}`, "private"));
    assert.doesNotMatch((await poll.answer).text, /private/);
  });

  scenario("a wait that is not a number of seconds is refused by name", async () => {
    const gateway = await stack.gateway();
    for (const wait of ["-1", "NaN", "soon"]) {
      assertProblem(await gateway.get(`/notifications?channel=news&wait=${wait}`), 400, "invalid_request", /wait/);
    }
  });
});

scenario("a poll held by one node is answered by a publish on another, without Redis", async () => {
  const gateway = await startPostgresGateway({ redisUrl: null });
  const peer = await startPeer(gateway);
  const poll = await heldPoll(peer, { channel: "news" });
  await gateway.publish(named("news", "a"));
  assert.deepEqual(ids((await poll.answer).body), ["a"]);
});

onBothStacks("acks over HTTP", (stack) => {
  const withDeadlines = (channel, ...eventIds) => named(channel, ...eventIds).map((event) => ({ ...event, ackWithin: 600 }));
  const start = async () => stack.start((await startWebhook()).flags);

  scenario("a stream's client resumes after what it acked", async () => {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    const options = { token: await token(user) };
    const first = await openStream(gateway, { clientId: "tab", since: 0 }, options);
    await gateway.publish(named(`user:${user}`, "a", "b", "c"));
    await first.received(3);
    const answer = await gateway.post("/notifications/ack", { clientId: "tab", since: 0, seq: 2 }, options);
    assert.deepEqual([answer.status, answer.text], [204, ""]);
    await until(async () => (await gateway.get(`/admin/clients?user=${user}`)).body.clients[0].subscriptions[0].acked === 2);
    await first.drop();
    await until(async () => (await gateway.get(`/admin/clients?user=${user}`)).body.clients.length === 0);

    await assertStory(await openStream(gateway, { clientId: "tab" }, options), ["3:c"]);
  });

  scenario("an ack settles the events after since and up to seq, or seq alone without since", async () => {
    const gateway = await start();
    const options = { token: await token("42") };
    await gateway.publish(withDeadlines("user:42", "a", "b", "c", "d", "e"));
    await gateway.post("/notifications/ack", { since: 1, seq: 3 }, options);
    await gateway.post("/notifications/ack", { seq: 5 }, options);
    await receiptBecomes(gateway, "user:42", "e", "acked");
    const states = await Promise.all(["a", "b", "c", "d"].map((id) => receipt(gateway, "user:42", id)));
    assert.deepEqual(states, ["pending", "acked", "acked", "pending"]);
  });

  scenario("without since, an ack settles what that client's stream was sent", async () => {
    const gateway = await start();
    const options = { token: await token("42") };
    await gateway.publish(withDeadlines("user:42", "a", "b", "c"));
    await (await openStream(gateway, { clientId: "tab", since: 1 }, options)).received(2);
    await gateway.post("/notifications/ack", { clientId: "tab", seq: 3 }, options);
    await receiptBecomes(gateway, "user:42", "b", "acked");
    assert.equal(await receipt(gateway, "user:42", "a"), "pending");
  });

  scenario("an ack past the head does not settle events that come later", async () => {
    const gateway = await start();
    const options = { token: await token("42") };
    await gateway.publish(withDeadlines("user:42", "a"));
    await gateway.post("/notifications/ack", { since: 0, seq: 1000 }, options);
    await gateway.publish(withDeadlines("user:42", "b", "c"));
    await gateway.post("/notifications/ack", { seq: 3 }, options);
    await receiptBecomes(gateway, "user:42", "c", "acked");
    assert.equal(await receipt(gateway, "user:42", "b"), "pending");
  });

  scenario("an ack needs a seq and the right to read its channel", async () => {
    const gateway = await stack.gateway();
    const options = { token: await token("42") };
    assertProblem(await gateway.post("/notifications/ack", {}, options), 400, "invalid_request", /seq/);
    assertProblem(await gateway.post("/notifications/ack", { channel: "user:7", seq: 1 }, options), 403, "forbidden");
    assertProblem(await gateway.post("/notifications/ack", { seq: 1 }, { token: null }), 401, "unauthorized");
  });
});
