import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe } from "node:test";
import { gzipSync } from "node:zlib";
import { Child, GATEWAY_BIN, range, scenario, seqgate, shared, startGateway, startProxy, tempDir, unique, until } from "../support/index.js";
import { receipt, startWebhook } from "../support/webhook.js";
import { flagsFor } from "./target.js";
import { inTerminal } from "./terminal.js";

const sharedGateway = shared(async () => startGateway((await startWebhook()).flags));

const lines = (events) => events.map((event) => `${JSON.stringify(event)}\n`).join("");
const numbered = (channel, count) => range(1, count).map((payload) => ({ channel, type: "note", payload }));
const payloads = async (gateway, channel) => (await gateway.history(channel)).map(({ payload }) => payload);

function save(content) {
  const file = join(tempDir(), "events.jsonl");
  writeFileSync(file, content);
  return file;
}

const publish = (gateway, content, ...flags) => seqgate(["publish", save(content), ...flags, ...flagsFor(gateway)]);

/** A link that passes on `count` answers to publishes and loses all that follow, calling `then` for each. */
async function linkThatLosesAnswers(gateway, count, then = () => {}) {
  const link = await startProxy(gateway.port);
  let publishes = 0;
  link.filter = (chunk, direction) => {
    if (direction === "up" && chunk.includes("POST /events")) publishes++;
    if (direction === "up" || publishes <= count) return true;
    then(link);
    return false;
  };
  return link;
}

describe("seqgate publish", { concurrency: 4 }, () => {
  scenario("every field arrives as written, and a second run stores nothing", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    const payload = '{"z": 9007199254740993, "a": [1.10, "\\u0000\\ud83d"]}';
    const same = lines([{ channel, type: "ping" }]);
    const content = `{"channel":"${channel}","type":"note","event_id":7,"entityId":"o1","ackWithin":600,"payload":${payload}}\n${same}${same}`;
    assert.deepEqual(await publish(gateway, content), { code: 0, stdout: "published 3 events (3 new, 0 already stored)\n", stderr: "" });
    assert.ok((await gateway.get(`/notifications?channel=${channel}`)).text.includes(payload));
    assert.equal((await gateway.history(channel))[0].entityId, "o1");
    assert.equal(await receipt(gateway, channel, "7"), "pending");

    const grown = await publish(gateway, content + same);
    assert.equal(grown.stdout, "published 4 events (1 new, 3 already stored)\n");
    assert.match(grown.stderr, /--id-salt/);
    assert.equal((await publish(gateway, content, "--id-salt", "again")).stdout, "published 3 events (2 new, 1 already stored)\n");
    assert.equal(await gateway.head(channel), 6);
  });

  scenario("the ways that people save a file all give the same events", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    const events = ["café", "€5"].map((payload) => ({ channel, type: "note", payload }));
    const text = lines(events);
    await publish(gateway, text);
    const forms = [
      [`\ufeff${text.replaceAll("\n", "\r\n\r\n")}`],
      [Buffer.from(`\ufeff${text}`, "utf16le")],
      [Buffer.from(text.replace("€", "\u0080"), "latin1"), "--charset", "windows-1252"],
      [events.map((event) => JSON.stringify(event, null, 2)).join("\n")],
      [JSON.stringify(events, null, "\t")],
      [JSON.stringify({ events })],
      [gzipSync(text)],
    ];
    for (const [content, ...flags] of forms) {
      const piped = await seqgate(["publish", "-", ...flags, ...flagsFor(gateway)], { input: content });
      for (const { stdout, stderr } of [piped, await publish(gateway, content, ...flags)]) {
        assert.equal(stdout, "published 2 events (0 new, 2 already stored)\n", stderr);
      }
    }
    assert.deepEqual(await payloads(gateway, channel), ["café", "€5"]);
  });

  scenario("a fault anywhere in a file is named with its line, and nothing is stored", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    const good = lines(numbered(channel, 1200));
    const start = `${good}{"channel":"${channel}","type":"note"`;
    const faults = [
      [`${start},}`, /line 1201: trailing comma/],
      [`${start},"type":"again"}`, /line 1201: `type` is given twice/],
      [`${start},"\\u001b[2J":1}`, /line 1201: unknown field/],
      [Buffer.from(`${start},"payload":"café"}`, "latin1"), /line 1201: .*not UTF-8/],
      [start, /line 1201: the JSON ends/],
      [gzipSync(good).subarray(0, -20), /cannot be read/],
      [`{"producer":{"name":"job","epoch":1,"seq":1},"events":[]}`, /line 1: .*POST \/events/],
      ["\n", /empty/],
    ];
    for (const [content, message] of faults) {
      const { code, stderr } = await publish(gateway, content);
      assert.equal(code, 1);
      assert.match(stderr, /^error: [ -~]*events\.jsonl: [ -~]*nothing was published\n$/);
      assert.match(stderr, message);
    }
    assert.equal(await gateway.head(channel), 0);
    assert.match((await seqgate(["publish", "missing.json", ...flagsFor(gateway)])).stderr, /cannot open missing\.json/);
  });

  scenario("it fits the gateway's limits, stops at the event that is refused, and goes on once that is mended", async () => {
    const gateway = await startGateway({ maxBatch: 40, maxRequest: "4KiB", maxPayload: "100" });
    const events = numbered("news", 300);
    const refused = await publish(gateway, lines(events.with(250, { ...events[250], payload: "x".repeat(200) })));
    assert.equal(refused.code, 1);
    assert.match(refused.stderr, /^error: line 251, event 251: `payload` .*--max-payload; published 250 events .*up to line 250/);
    assert.equal((await publish(gateway, lines(events))).stdout, "published 300 events (50 new, 250 already stored)\n");
    assert.deepEqual(await payloads(gateway, "news"), range(1, 300));
  });

  scenario("when the gateway is lost it says how far it got, and a second run doubles nothing", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    const content = lines(numbered(channel, 3500));
    const link = await linkThatLosesAnswers(gateway, 1, (link) => link.refuse());
    const { code, stderr } = await seqgate(["publish", save(content), "--retry-for", "0s", ...flagsFor(gateway, link)]);
    assert.equal(code, 1);
    const confirmed = Number(stderr.match(/^error: cannot reach .*; published .*up to line (\d+);/)?.[1]);
    assert.ok(confirmed < (await gateway.head(channel)), stderr);
    assert.equal((await publish(gateway, content)).code, 0);
    assert.deepEqual(await payloads(gateway, channel), range(1, 3500));
  });

  scenario("events from a pipe go out while it stays open, across a restart of the gateway", async () => {
    const gateway = await startGateway();
    const child = new Child(GATEWAY_BIN, ["publish", ...flagsFor(gateway)]);
    const [first, second] = numbered("news", 2);
    child.process.stdin.write(lines([first]));
    await until(async () => (await gateway.head("news")) === 1);
    await gateway.kill();
    child.process.stdin.end(lines([second]));
    await child.printed(/trying again/);
    await gateway.start();
    assert.equal((await child.finished()).code, 0, child.stderr);
    assert.deepEqual(await payloads(gateway, "news"), [1, 2]);
  });

  scenario("a terminal gets a progress bar, and Ctrl-C says how far it got", async () => {
    const gateway = await sharedGateway();
    const link = await linkThatLosesAnswers(gateway, 1);
    const terminal = await inTerminal(["publish", save(lines(numbered(unique(), 2500))), ...flagsFor(gateway, link)], { width: 200 });
    await terminal.shows(/publishing █*.?░+ [1-9][\d,]*\/2,500 events/);
    await terminal.press("C-c");
    await terminal.shows(/error: interrupted; published [\d,]+ events? .*up to line \d+/, /exit 1/);
  });
});
