// One user who starts requests and never finishes them, asks for pages and never reads them, or asks for too much.
import assert from "node:assert/strict";
import { once } from "node:events";
import { get } from "node:http";
import { json } from "node:stream/consumers";
import { gzipSync } from "node:zlib";
import { assertProblem, onCleanup, range, scenario, startGateway, token, until } from "../support/index.js";
import { peakMemory, underMemoryCap } from "../support/memory.js";
import { assertTryLater } from "../support/outages.js";
import { openRaw } from "../support/raw-http.js";

const TIGHT = { maxPending: "1MiB", maxRequest: "512KiB", bodyTimeout: "10m" };
const large = (channel) => ({ channel, type: "file", payload: "x".repeat(200_000) });

/** Sends the head of a POST whose body has `length` bytes, and then `start`. */
async function beginPost(gateway, path, credential, length, start = "") {
  const raw = await openRaw(gateway);
  const headers = `host: 127.0.0.1\r\nauthorization: Bearer ${credential}\r\ncontent-length: ${length}`;
  raw.write(`POST ${path} HTTP/1.1\r\n${headers}\r\n\r\n${start}`);
  return raw;
}

async function assertBackendPublishes(gateway) {
  for (let round = 0; round < 5; round++) await gateway.publish([large("files"), large("files")]);
  assert.equal(await gateway.head("files"), 10);
}

scenario("a read-only token's unfinished bodies take no room from the backend's publishes", async () => {
  const gateway = await startGateway(TIGHT);
  const reader = await token("7");
  const oversized = await beginPost(gateway, "/notifications/read", reader, 500_000);
  assertProblem(await oversized.answer(), 413, "too_large", /--max-frame/);

  // Each is small enough to be allowed, and together they are more than --max-pending.
  const start = '{"upTo":0'.padEnd(59_999);
  const uploads = await Promise.all(range(1, 30).map(() => beginPost(gateway, "/notifications/read", reader, 60_000, start)));
  await assertBackendPublishes(gateway);

  for (const upload of uploads) upload.write("}");
  for (const upload of uploads) assert.equal((await upload.answer()).status, 200);
});

scenario("a publishing token's unfinished bodies leave half of --max-pending to the backend", async () => {
  const gateway = await startGateway(TIGHT);
  const writer = await token("7", { publish: ["user:7"] });
  const start = '{"channel":"user:7","type":"note"'.padEnd(199_999);
  const uploads = await Promise.all(range(1, 10).map(() => beginPost(gateway, "/events", writer, 200_000, start)));
  // Two of them fit in the users' half.
  const refusals = () => gateway.metric('seqgate_errors_total{code="rate_limited"}');
  await until(async () => (await refusals()) >= 8, { what: "eight refused uploads" });
  await assertBackendPublishes(gateway);

  for (const upload of uploads) upload.destroy();
  await until(() => gateway.publish(large("user:7"), { token: writer }));
});

scenario("a hundred unread pages of a 5 MB inbox stay under 200 MiB, and are only shorter", async (t) => {
  const gateway = await startGateway({ idleTimeout: "10m" });
  const reader = await token("7");
  await gateway.publish(range(1, 24).map(() => large("user:7")));

  const unread = [];
  await underMemoryCap(gateway, 200, async () => {
    while (unread.length < 100) {
      const request = get(`${gateway.url}/notifications`, { headers: { authorization: `Bearer ${reader}` }, agent: false });
      onCleanup(() => request.destroy());
      const [response] = await once(request, "response");
      assert.equal(response.statusCode, 200);
      unread.push(response.on("error", () => {}));
    }
  });
  t.diagnostic(`peak memory: ${Math.round(peakMemory(gateway))} MiB`);

  unread.sort((a, b) => b.headers["content-length"] - a.headers["content-length"]);
  const [longest, shortest] = await Promise.all([json(unread[0]), json(unread.at(-1))]);
  assert.ok(shortest.notifications.length < longest.notifications.length, "no page was cut short");
  assert.equal(shortest.hasMore, true);
  const seqs = shortest.notifications.map(({ seq }) => seq);
  for (let page = shortest; page.hasMore; ) {
    page = await gateway.page({ since: page.nextSince }, { token: reader });
    assert.notEqual(page.notifications.length, 0);
    seqs.push(...page.notifications.map(({ seq }) => seq));
  }
  assert.deepEqual(seqs, range(1, 24));
});

scenario("pages past --user-bandwidth are refused for that user alone", async () => {
  const gateway = await startGateway({ userBandwidth: "32KiB" });
  await gateway.publish(range(1, 15).map(() => large("files")));
  const [greedy, other] = await Promise.all(["greedy", "other"].map(async (user) => ({ token: await token(user, { channels: ["files"] }) })));

  assert.equal((await gateway.page({ channel: "files" }, greedy)).notifications.length, 15);
  assertTryLater(await gateway.get("/notifications/count", greedy), 429, "rate_limited", /--user-bandwidth/);
  assert.equal((await gateway.page({ channel: "files" }, other)).notifications.length, 15);
  for (let round = 0; round < 2; round++) assert.equal((await gateway.history("files")).length, 15);
});

scenario("a gzip bomb counts against --user-bandwidth at its inflated size", async () => {
  const gateway = await startGateway({ userBandwidth: "32KiB" });
  const bomber = { token: await token("7", { publish: ["chat"] }) };
  const bomb = gzipSync(Buffer.alloc(9 << 20, " "));
  assertProblem(await gateway.post("/events", bomb, bomber), 413, "too_large", /--max-request/);
  assertTryLater(await gateway.post("/events", bomb, bomber), 429, "rate_limited", /--user-bandwidth/);
});

scenario("a user who is a little past --user-bandwidth waits, and is not refused", async () => {
  // Each request counts as 32 KiB, so the fourth is let in two seconds after the first.
  const gateway = await startGateway({ userBandwidth: "32KiB" });
  const [user, began] = [{ token: await token("7") }, performance.now()];
  for (let round = 0; round < 4; round++) await gateway.page({}, user);
  assert.ok(performance.now() - began >= 2000, "the requests were not held back");
});
