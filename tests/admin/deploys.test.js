import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  Child,
  createDatabase,
  findProgram,
  GATEWAY_BIN,
  onBothStacks,
  range,
  runOk,
  scenario,
  seqgate,
  startGateway,
  startPeer,
  startPostgresGateway,
  tempDir,
  toArgs,
  token,
  until,
} from "../support/index.js";
import { assertStory, named, startLinkedGateway } from "../support/outages.js";
import { openStream } from "../support/sse.js";

const isUnready = async (gateway) => (await gateway.get("/readyz")).status === 503;

onBothStacks("a deploy", (stack) => {
  scenario("SIGTERM turns the node unready, spreads its clients' reconnects over --drain and exits with 0", async () => {
    const gateway = await stack.start({ drain: "3s" });
    const poll = gateway.get("/notifications?channel=news&wait=60");
    const sockets = await Promise.all(range(1, 40).map(() => gateway.watch("news")));
    const stream = await openStream(gateway, { channel: "news" });
    const closings = sockets.map(async (socket) => ({ ...(await socket.closed()), at: performance.now() }));

    gateway.child.signal("SIGTERM");
    await until(() => isUnready(gateway));
    const closed = await Promise.all(closings);
    assert.deepEqual([...new Set(closed.map(({ code }) => code))], [1012]);
    const times = closed.map(({ at }) => at);
    assert.ok(Math.max(...times) - Math.min(...times) > 1000, "the sockets closed together");
    await stream.closed();
    assert.ok([200, 503].includes((await poll).status), "a held poll is answered, not cut");
    assert.deepEqual(await gateway.child.finished(), { code: 0, signal: null });
  });

  scenario("a stream opened on a stopping node ends with a retryable error, under the 200 that EventSource needs", async () => {
    const gateway = await stack.start({ drain: "10m" });
    await gateway.watch("news");
    gateway.child.signal("SIGTERM");
    await until(() => isUnready(gateway));
    const { status, headers, text } = await gateway.get("/sse?channel=news");
    assert.deepEqual([status, headers["content-type"]], [200, "text/event-stream"]);
    const { type, code, retryable } = JSON.parse(text.match(/^data: (.*)\n\n$/)[1]);
    assert.deepEqual({ type, code, retryable }, { type: "$error", code: "unavailable", retryable: true });
  });

  scenario("a binary refuses a schema that is newer than it knows", async () => {
    const gateway = await stack.start();
    await gateway.stop();
    const { database, dataDir } = gateway;
    if (database) {
      await database.query(`insert into seqgate.migrations
        select (jsonb_populate_record(m, '{"version": 999}')).* from seqgate.migrations m order by version desc limit 1`);
    } else {
      const script = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('pragma user_version = 999')";
      await runOk(findProgram("python3"), ["-c", script, join(dataDir, "seqgate.db")]);
    }
    const commands = [["serve", ...toArgs(gateway.flags)], ...(database ? [["migrate", "--database-url", database.url]] : [])];
    for (const command of commands) {
      const { code, stderr } = await seqgate(command);
      assert.equal(code, 1, stderr);
      assert.match(stderr, /^error: .*newer/m);
    }
  });
});

scenario("a commit in flight at SIGTERM finishes and is confirmed", async () => {
  const gateway = await startLinkedGateway(await createDatabase());
  const socket = await gateway.watch("other");
  let sawCommit = false;
  gateway.link.filter = (chunk) => {
    if (!chunk.includes("in-flight") || sawCommit) return;
    sawCommit = true;
    gateway.link.stall();
  };
  const publishing = gateway.publish(named("news", "in-flight")[0]);
  await until(() => sawCommit);
  gateway.child.signal("SIGTERM");
  await socket.closed();
  gateway.link.restore();
  assert.equal((await publishing).seq, 1);
  assert.equal((await gateway.child.finished()).code, 0);
});

scenario("a client of a node that was stopped resumes on another from its last ack", async () => {
  const gateway = await startPostgresGateway();
  const peer = await startPeer(gateway);
  const hello = { token: await token("42"), clientId: "tab" };
  const socket = await gateway.connect({ ...hello, lastSeq: 0 });
  await gateway.publish(named("user:42", "a", "b", "c"));
  await socket.received(3);
  socket.ack(2);
  await socket.roundTrip();
  await gateway.stop();

  const resumed = await peer.connect(hello);
  await resumed.subscribe();
  await assertStory(resumed, ["3:c"]);
});

scenario("a client that has stopped reading does not hold up the exit", async () => {
  const gateway = await startGateway();
  (await gateway.watch("files")).ws.pause();
  for (let batches = 0; batches < 3; batches++)
    await gateway.publish(Array(20).fill({ channel: "files", type: "file", payload: "x".repeat(200_000) }));
  assert.equal((await gateway.stop()).code, 0);
});

scenario("the gateway raises its own open-file limit", async () => {
  const command = [GATEWAY_BIN, "serve", "--listen=127.0.0.1:0", `--data-dir=${tempDir("data")}`];
  const child = new Child(findProgram("prlimit"), ["--nofile=256:1024", ...command]);
  await child.printed(/is listening/);
  assert.match(readFileSync(`/proc/${child.pid}/limits`, "utf8"), /^Max open files +1024 +1024/m);
});
