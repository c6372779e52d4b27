import assert from "node:assert/strict";
import {
  assertProblem,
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

const put = (gateway, body, options) => gateway.request("PUT", "/snapshots", { body, ...options });

onBothStacks("snapshots", (stack) => {
  /** The events a to e, with a snapshot as of c. */
  async function withSnapshot() {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.publish(named(channel, "a", "b", "c"));
    await gateway.publish(named(channel, "d", "e"));
    const answer = await put(gateway, `{"channel":"${channel}","seq":3,"payload":{"z":9007199254740993, "a":1.10}}`);
    assert.deepEqual(answer.body, { channel, seq: 3, stored: true });
    return { gateway, channel };
  }

  scenario("a client behind the snapshot gets it, as it was stored, and then only later events, on every transport", async () => {
    const { gateway, channel } = await withSnapshot();
    const { mark } = (await gateway.history(channel))[2];
    const clients = [
      await gateway.watch(channel, { lastSeq: 1, snapshot: true }),
      await openStream(gateway, { channel, since: 0, snapshot: true }),
    ];
    for (const client of clients) {
      await assertStory(client, ["$snapshot 3", "4:d", "5:e"]);
      const [frame] = client.ofType("$snapshot");
      assert.deepEqual([frame.channel, frame.mark], [channel, mark]);
      assert.ok(frame.text.includes('"payload":{"z":9007199254740993, "a":1.10}'), frame.text);
    }
    const { body, text } = await gateway.get(`/notifications?channel=${channel}&snapshot=true`);
    assert.deepEqual([body.snapshot.asOf, body.snapshot.mark, body.notifications.map(({ id }) => id)], [3, mark, ["d", "e"]]);
    assert.ok(text.includes("9007199254740993"));
  });

  scenario("a client that is not behind it, or did not ask, gets only events", async () => {
    const { gateway, channel } = await withSnapshot();
    await assertStory(await gateway.watch(channel, { lastSeq: 3, snapshot: true }), ["4:d", "5:e"]);
    await assertStory(await gateway.watch(channel, { lastSeq: 1 }), ["2:b", "3:c", "4:d", "5:e"]);
    assert.equal((await gateway.page({ channel, since: 3, snapshot: true })).snapshot, undefined);
  });

  scenario("a client that is reset starts again from the snapshot", async () => {
    const { gateway, channel } = await withSnapshot();
    await assertStory(await gateway.watch(channel, { lastSeq: 99, snapshot: true }), ["$reset", "$snapshot 3", "4:d", "5:e"]);
  });

  scenario("a snapshot at the head moves the position of a poll and of a stream", async () => {
    const { gateway, channel } = await withSnapshot();
    await put(gateway, { channel, seq: 5, payload: "all" });
    const page = await gateway.page({ channel, snapshot: true, wait: 60 }, { signal: AbortSignal.timeout(30_000) });
    assert.deepEqual(
      [page.snapshot.payload, page.notifications, page.nextSince, page.nextMark],
      ["all", [], 5, page.snapshot.mark],
    );
    const stream = await openStream(gateway, { channel, since: 0, snapshot: true });
    await stream.next("$snapshot");
    assert.equal(stream.lastEventId, `5:${page.snapshot.mark}`);
  });

  scenario("a snapshot outlives its events and replaces the gap that it covers, but no more", async () => {
    const gateway = await stack.start({ retention: "2s" });
    for (const [channel, seq] of [
      ["covered", 3],
      ["partly", 2],
    ]) {
      await gateway.publish(named(channel, "a", "b", "c"));
      assert.equal((await put(gateway, { channel, seq, payload: {} })).status, 200);
    }
    await until(async () => (await gateway.history("partly")).length === 0);
    await gateway.restart({ retention: "1h" });
    await gateway.publish([...named("covered", "d"), ...named("partly", "d")]);
    await assertStory(await gateway.watch("covered", { snapshot: true }), ["$snapshot 3", "4:d"]);
    await assertStory(await gateway.watch("partly", { snapshot: true }), ["$snapshot 2", "$gap 3-3", "4:d"]);
    assert.equal((await gateway.page({ channel: "covered", snapshot: true })).gap, undefined);
  });

  scenario("an older snapshot never replaces a newer one, and one past the head is refused", async () => {
    const { gateway, channel } = await withSnapshot();
    assert.deepEqual((await put(gateway, { channel, seq: 2, payload: "older" })).body, { channel, seq: 3, stored: false });
    assertProblem(await put(gateway, { channel, seq: 6, payload: "early" }), 400, "invalid_request", /head/);
    assertProblem(await put(gateway, { channel: unique(), seq: 1, payload: "early" }), 400, "invalid_request", /head/);
    assert.equal((await gateway.page({ channel, snapshot: true })).snapshot.payload.a, 1.1);
  });

  scenario("only the API key stores one, whatever a token may publish", async () => {
    const { gateway, channel } = await withSnapshot();
    const jwt = await token("42", { channels: ["*"], publish: ["*"] });
    assertProblem(await put(gateway, { channel, seq: 4, payload: {} }, { token: jwt }), 403, "forbidden");
  });
});

scenario("of snapshots that race on two nodes the newest stays", async () => {
  const gateway = await startPostgresGateway();
  const nodes = [gateway, await startPeer(gateway)];
  await gateway.fill("board", 30);
  const answers = await Promise.all(
    range(1, 30)
      .reverse()
      .map((seq) => put(nodes[seq % 2], { channel: "board", seq, payload: seq })),
  );
  assert.deepEqual(
    answers.filter(({ status }) => status !== 200),
    [],
  );
  for (const node of nodes) {
    const { asOf, payload } = (await node.page({ channel: "board", snapshot: true })).snapshot;
    assert.deepEqual([asOf, payload], [30, 30]);
  }
});
