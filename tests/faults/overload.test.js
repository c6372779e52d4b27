import assert from "node:assert/strict";
import { createDatabase, onBothStacks, publishPatiently, range, scenario, token, until } from "../support/index.js";
import { assertTryLater, named, startLinkedGateway } from "../support/outages.js";
import { beginPublish } from "../support/raw-http.js";

const CLIENTS = 300;
const large = (id) => ({ channel: "files", type: "file", id, payload: "x".repeat(200_000) });

const crowds = { "one channel": () => "news", "a channel each": (n) => `user:${n}` };

for (const [crowd, channelOf] of Object.entries(crowds)) {
  scenario(`clients that return at once to ${crowd} share their queries, and publishing goes on`, async () => {
    const gateway = await startLinkedGateway(await createDatabase());
    const users = range(1, CLIENTS);
    await gateway.publish([...new Set(users.map(channelOf))].flatMap((channel) => named(channel, "a", "b", "c")));
    const sockets = await Promise.all(
      users.map(async (n) => gateway.connect({ token: await token(`${n}`, { channels: ["news"] }) })),
    );
    const readsBefore = await gateway.metric("seqgate_log_reads_total");

    // With the database held back, all of them are waiting at the same moment, however slow this machine is.
    gateway.link.stall();
    sockets.forEach((socket, index) => socket.send({ type: "subscribe", channel: channelOf(index + 1), lastSeq: 1 }));
    await Promise.all(sockets.map((socket) => socket.roundTrip()));
    const publishing = publishPatiently([gateway], named("other", "during"));
    gateway.link.restore();
    await Promise.all([publishing, ...sockets.map((socket) => socket.received(2))]);

    for (const socket of sockets) assert.deepEqual(socket.seqs(), [2, 3]);
    const reads = (await gateway.metric("seqgate_log_reads_total")) - readsBefore;
    assert.ok(reads > 0 && reads <= CLIENTS / 5, `${reads} queries for ${CLIENTS} clients`);
    assert.ok(gateway.link.links.size <= 30, `${gateway.link.links.size} database connections`);
  });
}

scenario("publishes that pile up behind a slow database are refused, and only the accepted ones are stored", async () => {
  const gateway = await startLinkedGateway(await createDatabase(), { maxPending: "1MiB", maxRequest: "512KiB" });
  gateway.link.stall();
  let refused = 0;
  const attempts = range(1, 20).map(async (n) => {
    const answer = await gateway.post("/events", large(`file-${n}`));
    if (answer.status !== 200) refused++;
    return answer;
  });
  await until(() => refused >= 15);
  gateway.link.restore();

  const answers = await Promise.all(attempts);
  const accepted = answers.filter(({ status }) => status === 200).map(({ body }) => body.id);
  for (const answer of answers.filter(({ status }) => status !== 200))
    assertTryLater(answer, 429, "rate_limited", /--max-pending/);
  assert.ok(accepted.length > 0);
  assert.deepEqual((await gateway.history("files")).map(({ id }) => id).sort(), accepted.sort());
  await gateway.publish(large("afterwards"));
});

onBothStacks("overload", (stack) => {
  scenario("bodies still being read count towards --max-pending, and give it back when their senders hang up", async () => {
    const gateway = await stack.start({ maxPending: "1MiB", maxRequest: "512KiB" });
    const unfinished = async () => {
      const upload = await beginPublish(gateway, { "content-length": 200_000 });
      upload.write(" ".repeat(199_999));
      return upload;
    };
    const uploads = await Promise.all(range(1, 5).map(unfinished));
    const refusal = await until(async () => {
      const answer = await gateway.post("/events", large("probe"));
      // A probe that overtakes an upload gets that upload refused instead, so its place is filled again.
      if (answer.status === 200) uploads.push(await unfinished());
      return answer.status !== 200 && answer;
    });
    assertTryLater(refusal, 429, "rate_limited", /--max-pending/);
    assert.equal((await gateway.get("/notifications?channel=news")).status, 200);

    for (const upload of uploads) upload.destroy();
    await until(() => gateway.publish([large("a"), large("b")]));
  });
});
