// What the client does whatever the transport.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { runInNewContext } from "node:vm";
import { transformSync } from "esbuild";
import { connect } from "seqgate";
import WebSocket from "ws";
import { API_KEY, REPO_ROOT, nowSeconds, onCleanup, range, scenario, shared, startGateway, startProxy, token, unique, until } from "../support/index.js";
import { receipt, receiptBecomes, startWebhook } from "../support/webhook.js";
import { clientOf, follow, mapStorage, wiretap } from "./clients.js";

const common = shared(async () => startGateway({ ...(await startWebhook()).flags, heartbeat: "1s" }));

async function setUp(events, options) {
  const [gateway, user, tap] = [await common(), unique("u"), wiretap()];
  const channel = `user:${user}`;
  await gateway.fill(channel, events);
  return { gateway, user, channel, tap, client: clientOf(gateway, user, { WebSocket: tap.WebSocket, ...options }) };
}

function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return { open, opened };
}

scenario("repeats are dropped, and a hole is repaired from the last event and its mark", async () => {
  const { client, tap } = await setUp(6);
  let dropped = false;
  tap.incoming = (frame) => {
    if (frame.seq !== 4 || dropped) return frame.seq ? [frame, frame] : [frame];
    dropped = true;
    return [];
  };
  const reader = follow(client, { lastSeq: 0 });
  await reader.shows(range(1, 6));
  const asked = tap.sentOf("subscribe").map(({ lastSeq, lastMark }) => [lastSeq, lastMark]);
  assert.deepEqual(asked, [[0, undefined], [3, reader.events[2].mark]]);
});

scenario("subscribe, unsubscribe and subscribe in one tick leave one subscription and no late callback", async () => {
  const { client, tap } = await setUp(3);
  await until(() => client.state === "connected");
  const first = follow(client, { lastSeq: 0 });
  first.subscription.unsubscribe();
  await follow(client, { lastSeq: 0 }).shows([1, 2, 3]);
  assert.deepEqual(first.log, []);
  assert.equal(tap.sentOf("subscribe").length, 1);
});

scenario("a subscription that replaces one in mid-handler goes on after that event", async () => {
  const { client } = await setUp(3);
  const [entered, finish] = [gate(), gate()];
  const first = follow(client, { start: "oldest" }, () => (entered.open(), finish.opened));
  await entered.opened;
  first.subscription.unsubscribe();
  const second = follow(client, { start: "oldest" });
  await client.request("/notifications/count");
  finish.open();
  await second.shows([2, 3]);
  assert.deepEqual(first.log, [1]);
});

scenario("an event whose handler closes the client is still saved and acked", async () => {
  const storage = mapStorage();
  const { gateway, user, channel, client } = await setUp(0, { storage });
  await gateway.publish(["a", "b"].map((id) => ({ channel, type: "t", id, ackWithin: 600 })));
  await follow(client, { start: "oldest" }, () => client.close()).shows([1]);
  await receiptBecomes(gateway, channel, "a", "acked");
  assert.equal(await receipt(gateway, channel, "b"), "pending");
  await follow(clientOf(gateway, user, { storage })).shows([2]);
});

scenario("two subscriptions to a channel keep their own places, and the slower sets the ack and the saved position", async () => {
  const storage = mapStorage();
  const { gateway, channel, client, tap } = await setUp(5, { storage });
  const [entered, finish] = [gate(), gate()];
  const ahead = follow(client, { lastSeq: 5 });
  await ahead.started();
  const behind = follow(client, { lastSeq: 0 }, ({ seq }) => seq === 3 && (entered.open(), finish.opened));
  await entered.opened;
  await gateway.fill(channel, 2);
  await ahead.shows([6, 7]);
  assert.equal(tap.sentOf("ack").at(-1).seq, 2);
  await until(() => JSON.parse([...storage.items.values()][0]).seq === 2);

  finish.open();
  await behind.shows(range(1, 7));
  await until(() => tap.sentOf("ack").at(-1).seq === 7);
  assert.deepEqual(ahead.log, [6, 7]);
});

for (const [name, position] of [
  ["past the head", { lastSeq: 9 }],
  ["of another history", { lastSeq: 2, lastMark: "AAAAAAAA" }],
  ["of another history, at the very seq where delivery starts,", { lastSeq: 1, lastMark: "AAAAAAAA" }],
]) {
  scenario(`a position ${name} is reset even when another subscription decides where delivery starts`, async () => {
    const { client } = await setUp(3);
    const [sound, stale] = [follow(client, { lastSeq: 1 }), follow(client, position)];
    await stale.shows(["reset", 1, 2, 3]);
    await sound.shows([2, 3]);
  });
}

scenario("the reset of one subscription's position repeats nothing for another whose position is sound", async () => {
  const { gateway, channel, client } = await setUp(3);
  const sound = follow(client, { lastSeq: 0 });
  await sound.shows([1, 2, 3]);
  await follow(client, { lastSeq: 1, lastMark: "AAAAAAAA" }).shows(["reset", 1, 2, 3]);
  await gateway.fill(channel, 1);
  await sound.shows([1, 2, 3, 4]);
});

// The gateway would clamp such an ack and, as the client does not repeat it, never open the window again.
scenario("unsubscribing in onSubscribed acks nothing that the new delivery has yet to send", async () => {
  const { client, tap } = await setUp(6);
  let leaving = false;
  const onSubscribed = () => leaving && slow.subscription.unsubscribe();
  const slow = follow(client, { lastSeq: 0, onSubscribed }, ({ seq }) => seq === 3 && gate().opened);
  const fast = follow(client, { lastSeq: 0 });
  await Promise.all([slow.shows([1, 2]), fast.shows(range(1, 6))]);
  await until(() => tap.sentOf("ack").at(-1)?.seq === 2);

  const before = tap.sentOf("ack").length;
  leaving = true;
  tap.incoming = (frame) => (frame.seq ? [] : [frame]);
  client.reconnect();
  await fast.started(2);
  assert.deepEqual(tap.sentOf("ack").slice(before).map(({ seq }) => seq), [2]);
});

scenario("the saved position has the documented form, and fields from a later version do no harm", async () => {
  const storage = mapStorage();
  const { gateway, user, channel, client } = await setUp(3, { storage });
  const [, second, third] = await gateway.history(channel);
  const key = `seqgate:["${gateway.url}","${user}","${channel}"]`;
  storage.items.set(key, `{"seq":2,"mark":"${second.mark}","later":true}`);
  await follow(client).shows([3]);
  await until(() => storage.items.get(key) === `{"seq":3,"mark":"${third.mark}"}`);

  await follow(client, { saveAs: "audit", start: "oldest" }).shows([1, 2, 3]);
  await follow(client, { saveAs: false, start: "oldest" }).shows([1, 2, 3]);
  assert.deepEqual([...storage.items.keys()], [key, key.replace(/]$/, ',"audit"]')]);
});

scenario("a damaged saved position is reported and does not stop delivery", async () => {
  const { client } = await setUp(2, { storage: { getItem: () => '{"seq":"two"}', setItem() {} } });
  await follow(client, { start: "oldest" }).shows([1, 2]);
  assert.deepEqual(client.errors.map(({ code }) => code), ["storage_failed"]);
});

scenario("a gap or a reset that the app has no callback for is reported as an error", async () => {
  const { gateway, channel, client } = await setUp(2);
  await gateway.post("/admin/erase", { channel });
  await gateway.fill(channel, 1);
  await follow(client, { lastSeq: 9, onGap: undefined, onReset: undefined }).shows([3]);
  assert.deepEqual(client.errors.map(({ code }) => code), ["reset", "gap"]);
});

for (const transport of ["websocket", "sse"]) {
  scenario(`a ${transport} link that goes silent without closing is replaced`, async () => {
    const [gateway, user] = [await common(), unique("u")];
    const proxy = await startProxy(gateway.port);
    const client = clientOf(proxy, user, { transports: [transport], timeout: 1000 });
    const reader = follow(client, { lastSeq: 0 });
    await reader.started();
    proxy.silence();
    await gateway.fill(`user:${user}`, 2);
    await reader.shows([1, 2]);
    assert.equal(client.errors[0].code, "timeout");
  });
}

scenario("a token function that fails is reported and asked again", async () => {
  const [gateway, user] = [await common(), unique("u")];
  const answers = [() => Promise.reject(new Error("signed out")), () => undefined, () => token(user, { exp: nowSeconds() - 600 })];
  const client = clientOf(gateway, user, { token: () => (answers.shift() ?? (() => token(user)))() });
  await until(() => client.state === "connected");
  assert.deepEqual(client.errors.map(({ code }) => code), ["token_failed", "token_failed", "token_expired"]);
});

scenario("a string token that expires leaves the client unauthorized", async () => {
  const client = clientOf(await common(), "", { token: await token("42", { exp: nowSeconds() + 2 }) });
  await until(() => client.state === "unauthorized");
  assert.equal(client.errors.at(-1).code, "token_expired");
});

scenario("the own channel is found for any sub, and an API key is told that it has none", async () => {
  const gateway = await common();
  for (const sub of [7001, "auth0|é😀%41", 'a"sub":1']) {
    await gateway.fill(`user:${sub}`, 1);
    await follow(clientOf(gateway, sub), { lastSeq: 0 }).shows([1]);
  }
  const backend = clientOf(gateway, "", { token: API_KEY });
  follow(backend);
  await follow(backend, { channel: "user:7001", lastSeq: 0 }).shows([1]);
  assert.match(backend.errors[0].message, /API key has no channel/);
});

scenario("bad options are refused by name", async () => {
  const { gateway, client } = await setUp(0);
  const { url } = gateway;
  assert.throws(() => connect({ url: "push.example.com", token: "t" }), /url must/);
  assert.throws(() => connect({ url }), /token must/);
  assert.throws(() => connect({ url, token: "t", transports: ["pigeon"] }), /not pigeon/);
  assert.throws(() => client.subscribe({}), /handler/);
  assert.throws(() => client.subscribe({ lastSeq: "3" }, () => {}), /lastSeq/);
  assert.throws(() => client.subscribe({ window: 0 }, () => {}), /window/);
  for (const channel of ["", " a", "a\nb", "é".repeat(128), 7]) {
    assert.throws(() => client.subscribe({ channel }, () => {}), /channel must/);
  }
  client.close();
  assert.throws(() => client.subscribe(() => {}), /closed/);
});

scenario("the core runs with only the globals that React Native has", async () => {
  const [gateway, user] = [await common(), unique("u")];
  await gateway.fill(`user:${user}`, 2);
  const served = readFileSync(join(REPO_ROOT, "gateway/assets/sdk.js"), "utf8");
  const { code } = transformSync(served, { format: "iife", globalName: "sdk" });
  const sdk = runInNewContext(`${code};sdk`, { WebSocket, fetch, AbortController, atob, setTimeout, clearTimeout });
  for (const transports of [["websocket"], ["poll"]]) {
    const client = sdk.connect({ url: gateway.url, token: () => token(user), storage: mapStorage(), transports });
    onCleanup(() => client.close());
    await follow(client, { start: "oldest" }).shows([1, 2]);
  }
});
