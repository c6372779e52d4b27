import assert from "node:assert/strict";
import { assertProblem, nowSeconds, onBothStacks, openSocket, scenario, token, unique } from "../support/index.js";

/** Checks that REST and the socket agree on whether a token may read a channel, and returns that. */
async function mayRead(gateway, credential, channel) {
  const answer = await gateway.get(`/notifications?${new URLSearchParams({ channel })}`, { token: credential });
  const socket = await gateway.connect({ token: credential });
  socket.send({ type: "subscribe", channel, lastSeq: 0 });
  const frame = await socket.next((candidate) => candidate.channel === channel);
  if (answer.status === 200) {
    assert.equal(frame.type, "$subscribed");
    return true;
  }
  assertProblem(answer, 403, "forbidden");
  assert.deepEqual([frame.type, frame.code, frame.retryable], ["$error", "forbidden", false]);
  await socket.roundTrip();
  return false;
}

onBothStacks("grants", (stack) => {
  scenario("a token reads its own channel and those it lists, by name or prefix", async () => {
    const gateway = await stack.gateway();
    const credential = await token("42", { channels: ["news", "team:7:*", "a*b"], publish: ["chat"] });
    for (const channel of ["user:42", "news", "team:7:", "team:7:x:y", "a*b"]) assert.ok(await mayRead(gateway, credential, channel), channel);
    for (const channel of ["user:4", "user:421", "News", "news:1", "team:7", "team:70:x", "axb", "chat", "*"]) {
      assert.ok(!(await mayRead(gateway, credential, channel)), channel);
    }
  });

  scenario("a sub may be an integer or hold |, @ or *, and is never a pattern", async () => {
    const gateway = await stack.gateway();
    for (const sub of [1234, "auth0|5f7c", "ann@example.com", "*", "4*"]) {
      const credential = await token(sub);
      await gateway.fill(`user:${sub}`, 1);
      const socket = await gateway.connect({ token: credential, lastSeq: 0 });
      assert.equal(socket.welcome.user, String(sub));
      assert.equal((await socket.received(1))[0].channel, `user:${sub}`);
      assert.equal((await gateway.page({}, { token: credential })).channel, `user:${sub}`);
      assert.ok(!(await mayRead(gateway, credential, "user:42")));
    }
  });

  scenario("a token publishes only where its publish claim says, not even to its own channel", async () => {
    const gateway = await stack.gateway();
    const room = unique("chat:room");
    const as = { token: await token("poster", { channels: ["news"], publish: ["chat:*"] }) };
    for (const channel of ["user:poster", "news", "chat"]) {
      assertProblem(await gateway.post("/events", [{ channel: room, type: "a" }, { channel, type: "a" }], as), 403, "forbidden");
      assert.equal(await gateway.head(channel), 0);
    }
    assert.equal((await gateway.publish({ channel: room, type: "a" }, as)).seq, 1);
  });

  scenario("a user's ack on a channel that is not granted changes nothing", async () => {
    const gateway = await stack.gateway();
    const [owner, other] = [unique("user"), unique("user")];
    const channel = `user:${owner}`;
    await gateway.fill(channel, 3);
    const own = await gateway.connect({ token: await token(owner), clientId: "tab" });
    await own.subscribe({ lastSeq: 0, window: 1 });
    await own.received(1);

    const as = { token: await token(other) };
    assertProblem(await gateway.post("/notifications/ack", { channel, seq: 1, clientId: "tab" }, as), 403, "forbidden");
    const stranger = await gateway.connect({ ...as, clientId: "tab" });
    stranger.ack(1, channel);
    await stranger.roundTrip();
    await own.roundTrip();
    assert.deepEqual(own.seqs(), [1]);
    assert.equal((await own.subscribe()).since, 0);
  });

  scenario("producers and dead letters need the API key, whatever a token grants", async () => {
    const gateway = await stack.gateway();
    const as = { token: await token("42", { channels: ["*"], publish: ["*"] }) };
    const { name, epoch } = (await gateway.post(`/producers/${unique("job")}`)).body;
    const batch = { producer: { name, epoch, seq: 1 }, events: [{ channel: unique(), type: "a" }] };
    assertProblem(await gateway.post(`/producers/${name}`, undefined, as), 403, "forbidden");
    assertProblem(await gateway.post("/events", batch, as), 403, "forbidden");
    assertProblem(await gateway.get("/admin/dead-letters", as), 403, "forbidden");
    assertProblem(await gateway.post("/admin/dead-letters/1/retry", undefined, as), 403, "forbidden");
    assertProblem(await gateway.request("DELETE", "/admin/dead-letters/1", as), 403, "forbidden");
  });

  scenario("a missing or wrong credential is refused on every way in and out", async () => {
    const gateway = await stack.gateway();
    for (const credential of [null, "wrong", `${gateway.apiKey}x`, gateway.apiKey.slice(0, -1)]) {
      const answer = await gateway.get("/notifications?channel=a", { token: credential });
      assertProblem(answer, 401, "unauthorized");
      assert.match(answer.headers["www-authenticate"], /^Bearer/);
      assertProblem(await gateway.post("/events", { channel: "a", type: "a" }, { token: credential }), 401, "unauthorized");
      const socket = await openSocket(gateway);
      socket.send({ type: "hello", token: credential ?? undefined, lastSeq: 0 });
      assert.equal((await socket.closed()).code, 1008);
      assert.deepEqual(socket.frames.map(({ type, code }) => [type, code]), [["$error", "unauthorized"]]);
    }
    assertProblem(await gateway.get(`/notifications?channel=a&token=${gateway.apiKey}`, { token: null }), 401, "unauthorized");
  });

  scenario("a socket ends when its token expires, unless it was refreshed", async () => {
    const gateway = await stack.gateway();
    const user = unique("user");
    const exp = nowSeconds() + 3;
    const brief = await token(user, { exp });
    const [expiring, refreshed] = await Promise.all([1, 2].map(() => gateway.connect({ token: brief, lastSeq: 0 })));
    refreshed.send({ type: "refresh", token: await token(user, { exp: 4102444800 }) });
    assert.equal((await refreshed.next("$refreshed")).expiresAt, "2100-01-01T00:00:00.000Z");

    const { code, retryable } = await expiring.next("$error");
    assert.deepEqual([code, retryable], ["token_expired", true]);
    assert.ok(Date.now() >= exp * 1000 - 50, "it was closed early");
    assert.equal((await expiring.closed()).code, 1013);
    await gateway.fill(`user:${user}`, 1);
    await refreshed.received(1);
    assertProblem(await gateway.get("/notifications", { token: brief }), 401, "token_expired");
  });

  scenario("a refresh that grants less ends the subscriptions it no longer covers", async () => {
    const gateway = await stack.gateway();
    const [lost, kept] = [unique(), unique()];
    const socket = await gateway.connect({ token: await token("42", { channels: [lost, kept] }) });
    for (const channel of [lost, kept]) await socket.subscribe({ channel, lastSeq: 0 });
    socket.send({ type: "refresh", token: await token("42", { channels: [kept] }) });
    const { code, channel } = await socket.next("$error");
    assert.deepEqual([code, channel], ["forbidden", lost]);
    await gateway.fill(lost, 1);
    await gateway.fill(kept, 1);
    await socket.received(1);
    await socket.roundTrip();
    assert.deepEqual(socket.events.map((event) => event.channel), [kept]);
    await assert.rejects(socket.subscribe({ channel: lost }), /forbidden/);
  });

  scenario("a refresh that grants more allows new subscriptions", async () => {
    const socket = await (await stack.gateway()).connect({ token: await token("42") });
    await assert.rejects(socket.subscribe({ channel: "extra" }), /forbidden/);
    socket.send({ type: "refresh", token: await token("42", { channels: ["extra"] }) });
    await socket.subscribe({ channel: "extra" });
  });

  scenario("a refresh with another user's token, or a bad one, closes the socket", async () => {
    const gateway = await stack.gateway();
    for (const replacement of [await token("43"), await token("42", {}, { key: "another secret" }), gateway.apiKey]) {
      const socket = await gateway.connect({ token: await token("42") });
      socket.send({ type: "refresh", token: replacement });
      assert.equal((await socket.next("$error")).code, "unauthorized");
      assert.equal((await socket.closed()).code, 1008);
    }
  });
});
