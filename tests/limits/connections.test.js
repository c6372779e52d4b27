import assert from "node:assert/strict";
import { describe } from "node:test";
import { assertProblem, onCleanup, openSocket, range, scenario, seqgate, startGateway, token, until } from "../support/index.js";
import { underMemoryCap } from "../support/memory.js";
import { assertStory, assertTryLater, named } from "../support/outages.js";
import { beginPublish, openRaw } from "../support/raw-http.js";
import { openStream } from "../support/sse.js";

// These limits apply before any store is involved, so the embedded one stands for both.
function limited(name, flags, body) {
  scenario(name, async () => {
    const gateway = await startGateway(flags);
    await underMemoryCap(gateway, 100, () => body(gateway));
  });
}

const pingOfSize = (bytes) => '{"type":"ping"}'.padEnd(bytes);

/** Writes a byte every 100 ms, which would satisfy a timeout that each byte renews. */
function trickle(raw) {
  const timer = setInterval(() => raw.write("x"), 100);
  onCleanup(() => clearInterval(timer));
}

describe("limits on connections", { concurrency: 4 }, () => {
  for (const [flags, bytes] of [
    [{}, 64 * 1024],
    [{ maxFrame: "1KiB" }, 1024],
  ]) {
    limited(`a frame may have ${bytes} bytes, and a larger one closes the socket naming --max-frame`, flags, async (gateway) => {
      const [whole, fragmented] = [await gateway.connect(), await gateway.connect()];
      whole.send(pingOfSize(bytes));
      await whole.next("$pong");
      whole.send(pingOfSize(bytes + 1));
      for (let part = 0; part < 3; part++) fragmented.ws.send(" ".repeat(bytes / 2), { fin: false });
      for (const socket of [whole, fragmented]) {
        const error = await socket.next("$error");
        assert.equal(error.code, "too_large");
        assert.match(error.message, /--max-frame/);
        assert.equal((await socket.closed()).code, 1009);
      }
    });
  }

  limited("a frame of 120 MB is not read into memory", {}, async (gateway) => {
    const socket = await openSocket(gateway);
    socket.ws.send(Buffer.alloc(120e6, " "), { binary: false });
    await socket.closed();
    await (await gateway.connect()).roundTrip();
  });

  for (const [flags, most] of [
    [{}, 256],
    [{ maxSubscriptions: 2 }, 2],
  ]) {
    limited(`the subscription after ${most} is refused alone, naming --max-subscriptions`, flags, async (gateway) => {
      const socket = await gateway.connect();
      for (const n of range(1, most + 1)) socket.send({ type: "subscribe", channel: `room:${n}`, lastSeq: 0 });
      const error = await socket.next("$error");
      assert.equal(error.channel, `room:${most + 1}`);
      assert.match(error.message, /--max-subscriptions/);
      await socket.waitFor(() => socket.ofType("$subscribed").length === most);

      await socket.subscribe({ channel: "room:1", lastSeq: 0 });
      socket.send({ type: "unsubscribe", channel: "room:2" });
      await socket.subscribe({ channel: "another", lastSeq: 0 });
      await gateway.publish([...named("room:1", "a"), ...named("another", "b")]);
      await socket.received(2);
    });
  }

  limited(
    "a socket that says no hello is closed naming --hello-timeout, however much it pings",
    { helloTimeout: "1s" },
    async (gateway) => {
      const socket = await openSocket(gateway);
      const timer = setInterval(() => socket.ws.ping(), 100);
      onCleanup(() => clearInterval(timer));
      assert.match((await socket.next("$error")).message, /--hello-timeout/);
      await socket.closed();
    },
  );

  limited("frames past --max-frame-rate are read more slowly, and none is lost", { maxFrameRate: 50 }, async (gateway) => {
    const socket = await gateway.connect();
    const began = performance.now();
    for (let pings = 0; pings < 200; pings++) socket.send({ type: "ping" });
    await socket.waitFor(() => socket.ofType("$pong").length === 200);
    assert.ok(performance.now() - began >= 2000);
    assert.equal(socket.closure, undefined);
  });

  limited("acks that advance a position do not count towards the rate", { maxFrameRate: 5 }, async (gateway) => {
    // Counted, these acks would take 100 s.
    await gateway.fill("news", 500);
    const socket = await gateway.connect({ autoAck: true });
    await socket.subscribe({ channel: "news", lastSeq: 0, window: 1 });
    await socket.received(500);
  });

  limited("a client that sends without reading cannot make answers pile up", { maxFrameRate: 1_000_000 }, async (gateway) => {
    const socket = await gateway.connect({ token: await token("42") });
    socket.ws.pause();
    const forbidden = JSON.stringify({ type: "subscribe", channel: "x".repeat(255) });
    for (let frames = 0; frames < 60_000; frames++) socket.send(forbidden);
    let errors = -1;
    const stoppedReading = async () =>
      errors === (errors = await gateway.metric('seqgate_errors_total{code="forbidden"}')) && errors > 0;
    await until(stoppedReading, { interval: 1000 });
    assert.ok(errors < 60_000, "the gateway answered every frame into its own memory");
  });

  limited(
    "--max-connections refuses sockets and streams, but not publishers or health checks",
    { maxConnections: 2 },
    async (gateway) => {
      const socket = await gateway.watch("news");
      const stream = await openStream(gateway, { channel: "news" });
      const refusal = await gateway.get("/sse?channel=news");
      assertTryLater(refusal, 503, "unavailable", /--max-connections/);
      await assert.rejects(gateway.connect(), /503/);
      assert.equal((await gateway.get("/healthz")).status, 200);
      await gateway.publish(named("news", "a"));
      await assertStory(socket, ["1:a"]);
      await stream.drop();
      await until(() => gateway.connect());
    },
  );

  limited("--max-user-connections counts one user's sockets and streams together", { maxUserConnections: 2 }, async (gateway) => {
    const jwt = await token("42");
    const socket = await gateway.connect({ token: jwt });
    await openStream(gateway, {}, { token: jwt });
    assertTryLater(await gateway.get("/sse", { token: jwt }), 429, "rate_limited", /--max-user-connections/);
    const third = await openSocket(gateway);
    third.send({ type: "hello", token: jwt });
    assert.match((await third.next("$error")).message, /--max-user-connections/);
    assert.equal((await third.closed()).code, 1013);

    await gateway.connect({ token: await token("7") });
    await Promise.all(range(1, 3).map(() => gateway.connect()));
    await socket.drop();
    await until(() => gateway.connect({ token: jwt }));
  });

  limited("held polls count towards --max-user-connections too", { maxUserConnections: 2 }, async (gateway) => {
    const options = { token: await token("42") };
    const polls = range(1, 3).map(() => gateway.get("/notifications?wait=20", options));
    const first = await Promise.race(polls);
    await gateway.publish(named("user:42", "a"));
    await Promise.all(polls);
    assertTryLater(first, 429, "rate_limited", /--max-user-connections/);
  });

  limited("headers that trickle, or never begin, are cut off by --header-timeout", { headerTimeout: "1s" }, async (gateway) => {
    const [slow, mute] = [await openRaw(gateway), await openRaw(gateway)];
    slow.write("POST /events HTTP/1.1\r\nx-slow: ");
    trickle(slow);
    await until(() => slow.isClosed && mute.isClosed, { timeout: 9000 });
  });

  limited("headers without end are refused", {}, async (gateway) => {
    const raw = await openRaw(gateway);
    raw.write(`GET /healthz HTTP/1.1\r\nx-long: ${"x".repeat(2_000_000)}`);
    await until(() => raw.isClosed, { timeout: 9000 });
    assert.doesNotMatch(raw.received, /^HTTP\/1.1 200/);
  });

  limited("a body that trickles is refused naming --body-timeout", { bodyTimeout: "1s" }, async (gateway) => {
    const upload = await beginPublish(gateway, { "content-length": 100_000 });
    trickle(upload);
    assertProblem(await upload.answer(), 408, "invalid_request", /--body-timeout/);
  });

  limited("a body without a credential is refused before it is read", {}, async (gateway) => {
    const upload = await beginPublish(gateway, { authorization: "Bearer wrong", "content-length": 8_000_000 });
    const answer = await upload.answer();
    assertProblem(answer, 401, "unauthorized");
    assert.equal(answer.headers.connection, "close", "a keep-alive client must not send its next request here");
  });

  scenario("a limit that makes no sense is refused at start, by name", async () => {
    for (const flag of ["--max-payload=lots", "--max-batch=0", "--max-frame-rate=0", "--hello-timeout=0s", "--retention=soon"]) {
      const { code, stderr } = await seqgate(["serve", "--listen=127.0.0.1:0", flag], { timeout: 10_000 });
      assert.equal(code, 2, flag);
      assert.ok(stderr.includes(flag.split("=")[0]), stderr);
    }
  });
});
