import assert from "node:assert/strict";
import { describe } from "node:test";
import { Child, GATEWAY_BIN, freePort, range, scenario, seqgate, shared, startGateway, unique, until } from "../support/index.js";
import { receipt, startWebhook } from "../support/webhook.js";
import { flagsFor, startDefaultGateway } from "./target.js";

const sharedGateway = shared(async () => startGateway((await startWebhook()).flags));

async function startTail(args, options) {
  const tail = new Child(GATEWAY_BIN, ["tail", ...args], options);
  await tail.printed(/following /);
  const lines = () => tail.stdout.split("\n").slice(0, -1);
  /** Waits for `count` lines, and returns all that there are, parsed. */
  const events = async (count) => (await until(() => lines().length >= count && lines())).map((line) => JSON.parse(line));
  return Object.assign(tail, { events, seqs: async (count) => (await events(count)).map(({ seq }) => seq) });
}

describe("seqgate tail", { concurrency: 4 }, () => {
  scenario("it prints history, then live events, each once, across a killed gateway", async () => {
    const gateway = await startGateway();
    await gateway.fill("news", 1500);
    const tail = await startTail(["news", "--since", "10", ...flagsFor(gateway)]);
    await tail.events(300);
    await gateway.restart();
    await gateway.fill("news", 5);
    assert.deepEqual(await tail.seqs(1495), range(11, 1505));
    assert.deepEqual(await tail.events(1495), (await gateway.history("news")).slice(10));
    assert.match(tail.stderr, /trying again/);
  });

  scenario("beside a default gateway it and publish need no flags, and it starts at the head", async () => {
    const { cwd } = await startDefaultGateway();
    const publish = (id) => seqgate(["publish"], { cwd, input: JSON.stringify({ channel: "user:42", type: "note", id }) });
    assert.equal((await publish("before")).stdout, "published 1 event (new): user:42 seq 1\n");
    const tail = await startTail(["user:42"], { cwd });
    await publish("after");
    assert.deepEqual((await tail.events(1)).map(({ id }) => id), ["after"]);
  });

  scenario("an event is one line with no control character, and its numbers keep their text", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    const payload = '{\r\n\t"big": 9007199254740993,\n"text": "\\u001b[2J \u009b2J \u007f \u202e é"}';
    await gateway.publish(`{"channel":"${channel}","type":"note","payload":${payload}}`);
    const env = { SEQGATE_URL: gateway.url, SEQGATE_API_KEY: `${gateway.apiKey}\n` };
    const tail = await startTail([channel, "--since", "0"], { env });
    assert.deepEqual((await tail.events(1))[0].payload, JSON.parse(payload));
    assert.match(tail.stdout, /^[ -~é]*9007199254740993[ -~é]*\n$/);
  });

  scenario("it announces a gap and a reset on stderr", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    await gateway.fill(channel, 4);
    await gateway.post("/admin/erase", { channel });
    await gateway.fill(channel, 1);
    const tail = await startTail([channel, "--since", "99", ...flagsFor(gateway)]);
    assert.deepEqual(await tail.seqs(1), [5]);
    await tail.printed(/reset: .*\ngap: events 1 to 4 /);
  });

  scenario("watching settles no deadline", async () => {
    const [gateway, channel] = [await sharedGateway(), unique()];
    await gateway.publish({ channel, type: "note", id: "urgent", ackWithin: 600 });
    await gateway.fill(channel, 999);
    const tail = await startTail([channel, "--since", "0", ...flagsFor(gateway)]);
    await tail.events(1000);
    tail.process.stdout.destroy();
    await gateway.fill(channel, 1);
    assert.equal((await tail.finished()).code, 0, "a closed pipe ends it quietly");
    assert.equal(await receipt(gateway, channel, "urgent"), "pending");
  });

  scenario("what keeps it from starting is told in one line", async () => {
    const gateway = await sharedGateway();
    const cases = [
      [["news"], /no API key in .*seqgate-data; give --api-key/],
      [["news", "--url", `127.0.0.1:${await freePort()}`, "--api-key", "k"], /cannot reach http:\/\/127.*give --url/],
      [["news", "--url", gateway.url, "--api-key", "wrong"], /check --api-key/],
      [["a\u001bb", ...flagsFor(gateway)], /`channel` must not contain control characters/],
    ];
    for (const [args, message] of cases) {
      const { code, stdout, stderr } = await seqgate(["tail", ...args]);
      assert.deepEqual([code, stdout], [1, ""]);
      assert.match(stderr, /^error: .*\n$/);
      assert.match(stderr, message);
    }
  });
});
