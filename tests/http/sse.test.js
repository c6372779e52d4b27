import assert from "node:assert/strict";
import { assertProblem, nowSeconds, onBothStacks, range, scenario, token, unique, until } from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { openStream } from "../support/sse.js";

onBothStacks("server-sent events", (stack) => {
  scenario("a stream replays, goes live and carries the same frames as the socket", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.fill(channel, 3);
    const stream = await openStream(gateway, { channel, since: 1 });
    const socket = await gateway.watch(channel, { lastSeq: 1 });
    await gateway.fill(channel, 2);
    const [streamed, sent] = await Promise.all([stream.received(4), socket.received(4)]);

    assert.deepEqual(
      stream.frames.slice(0, 2).map(({ type }) => type),
      ["$welcome", "$subscribed"],
    );
    assert.deepEqual(stream.seqs(), range(2, 5));
    assert.deepEqual(
      streamed.map(({ text }) => text),
      sent.map(({ text }) => text),
    );
    assert.equal(stream.lastEventId, `5:${streamed[3].mark}`);
    assert.doesNotMatch(stream.raw, /^event:/m, "a named event would not reach onmessage");
  });

  scenario("the headers keep caches and proxies from holding the stream back", async () => {
    const { headers } = await openStream(await stack.gateway(), { channel: unique() });
    assert.match(headers["content-type"], /^text\/event-stream/);
    assert.match(headers["cache-control"], /no-cache|no-store/);
    assert.equal(headers["x-accel-buffering"], "no");
  });

  scenario("Last-Event-ID, with or without a mark, wins over the position in the URL", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    for (const event of named(channel, "a", "b", "c", "d")) await gateway.publish(event);
    const [first, , third] = await gateway.history(channel);
    for (const id of ["3", `3:${third.mark}`]) {
      const stream = await openStream(gateway, { channel, since: 1, lastMark: first.mark }, { headers: { "last-event-id": id } });
      await assertStory(stream, ["4:d"]);
    }
  });

  scenario("a Last-Event-ID from another history is a reset", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.publish(named(channel, "a", "b"));
    for (const id of ["2:AAAAAAAA", "3"]) {
      const stream = await openStream(gateway, { channel }, { headers: { "last-event-id": id } });
      await assertStory(stream, ["$reset", "1:a", "2:b"]);
    }
  });

  scenario("a Last-Event-ID that is no position is refused by name", async () => {
    const answer = await (await stack.gateway()).get("/sse?channel=news", { headers: { "last-event-id": "yesterday" } });
    assertProblem(answer, 400, "invalid_request", /Last-Event-ID/i);
  });

  scenario("an EventSource that drops before its first event gets what came meanwhile", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.publish(named(channel, "before"));
    const first = await openStream(gateway, { channel });
    assert.equal(first.subscribed.resumed, false);
    await first.drop();
    await gateway.publish(named(channel, "meanwhile"));

    assert.ok(first.lastEventId, "the stream names its position before any event");
    await assertStory(await openStream(gateway, { channel }, { headers: { "last-event-id": first.lastEventId } }), [
      "2:meanwhile",
    ]);
  });

  scenario("line breaks between a payload's tokens become line feeds, and nothing else changes", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    const stream = await openStream(gateway, { channel, since: 0 });
    const payload = '{\r\n  "big": 9007199254740993,\r\r  "text": "a\\r\\n\\ndata: b\u2028\u0085",\n\n\t"z": 1.10\n}';
    await gateway.publish(`{"channel":"${channel}","type":"note","payload":${payload}}`);
    await gateway.publish(named(channel, "next"));
    const [event] = await stream.received(2);
    assert.ok(event.text.includes(`"payload":${payload.replace(/\r\n?/g, "\n")}`), event.text);
    assert.deepEqual(stream.seqs(), [1, 2]);
  });

  scenario("a user's stream is the own channel by default, and other channels need a grant", async () => {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    const jwt = await token(user);
    await gateway.publish(named(`user:${user}`, "mine"));
    await assertStory(await openStream(gateway, { since: 0 }, { token: jwt }), ["1:mine"]);
    assertProblem(await gateway.get("/sse?channel=user:other", { token: jwt }), 403, "forbidden");
    assertProblem(await gateway.get("/sse?channel=news", { token: null }), 401, "unauthorized");
    assertProblem(await gateway.get("/sse", { token: await token(user, { exp: nowSeconds() - 600 }) }), 401, "token_expired");
  });

  scenario("?token= opens a stream, works on no other route and is never logged", async () => {
    const gateway = await stack.start({ logLevel: "trace" });
    const jwt = await token("42", { publish: ["user:42"] });
    await gateway.publish(named("user:42", "a"));
    await assertStory(await openStream(gateway, { since: 0, token: jwt }, { token: null }), ["1:a"]);
    assertProblem(await gateway.get(`/sse?channel=user:7&token=${jwt}`, { token: null }), 403, "forbidden");
    assertProblem(await gateway.get(`/sse?since=-1&token=${jwt}`, { token: null }), 400, "invalid_request");
    assertProblem(await gateway.get(`/sse?token=${jwt}x`, { token: null }), 401, "unauthorized");

    for (const path of ["/notifications", "/notifications/count"]) {
      assertProblem(await gateway.get(`${path}?token=${jwt}`, { token: null }), 401, "unauthorized");
    }
    for (const path of ["/admin/stats", "/metrics"]) {
      assertProblem(await gateway.get(`${path}?token=${gateway.apiKey}`, { token: null }), 401, "unauthorized");
    }
    assertProblem(await gateway.post(`/events?token=${jwt}`, named("user:42", "b"), { token: null }), 401, "unauthorized");

    await gateway.stop();
    assert.match(gateway.logs, /\/sse/, "requests are logged at this level");
    for (const secret of [jwt.split(".")[2], gateway.apiKey])
      assert.ok(!gateway.logs.includes(secret), "a credential was logged");
  });

  scenario("a quiet stream has heartbeats, outlasts the idle timeout and ends when its token does", async () => {
    const gateway = await stack.start({ heartbeat: "1s", idleTimeout: "2s" });
    const stream = await openStream(gateway, {}, { token: await token("42", { exp: nowSeconds() + 6 }) });
    await stream.next("$ping");
    const error = await stream.next("$error");
    assert.deepEqual([error.code, error.retryable], ["token_expired", true]);
    await stream.closed();
  });

  scenario("a stream that its client drops is forgotten", async () => {
    const gateway = await stack.start({ heartbeat: "1s" });
    const stream = await openStream(gateway, { channel: "news" });
    await until(async () => (await gateway.stats()).connections === 1);
    await stream.drop();
    await until(async () => {
      const { connections, subscriptions } = await gateway.stats();
      return connections === 0 && subscriptions === 0;
    });
  });
});
