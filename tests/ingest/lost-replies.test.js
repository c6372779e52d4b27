// A commit's outcome and what its caller learns of it can differ.
import assert from "node:assert/strict";
import {
  assertLog, assertProblem, createDatabase, fillOutbox, holdCommits, onBothStacks, publishPatiently, request, scenario, startGateway,
  startPostgres, startPostgresGateway, startProxy, until,
} from "../support/index.js";

const event = { channel: "a", type: "a", id: "in-doubt" };
const duplicate = { channel: "a", seq: 1, id: "in-doubt", duplicate: true };

/** A gateway whose link to Postgres breaks, once, as the reply to a commit of `event` comes back. */
async function startLosingOneReply() {
  const database = await createDatabase();
  const proxy = await startProxy(database.server.port);
  const gateway = await startGateway({ databaseUrl: database.urlWith({ port: proxy.port }) });
  let doomed;
  proxy.filter = (chunk, direction, link) => {
    if (direction === "up" && chunk.includes(event.id)) doomed = link;
    if (direction === "up" || link !== doomed) return true;
    proxy.filter = undefined;
    link.cut();
    return false;
  };
  return { gateway, database, wasLost: () => proxy.filter === undefined };
}

onBothStacks("a lost HTTP reply", (stack) => {
  scenario("the event reaches subscribers, and a retry is a duplicate", async () => {
    const gateway = await stack.start();
    const socket = await gateway.watch("a");
    const proxy = await startProxy(gateway.port);
    proxy.filter = (_chunk, direction, link) => {
      if (direction === "down") link.cut();
      return direction === "up";
    };
    await assert.rejects(request("POST", `${proxy.url}/events`, { token: gateway.apiKey, body: event }));
    assertLog(await socket.received(1), [event.id]);
    assert.deepEqual(await gateway.publish(event), duplicate);
  });
});

scenario("a caller that hangs up during the commit cancels nothing", async () => {
  const gateway = await startPostgresGateway();
  const socket = await gateway.watch("a");
  const hold = await holdCommits(gateway.database);
  const caller = new AbortController();
  const answer = gateway.post("/events", event, { signal: caller.signal });
  await hold.inFlight();
  caller.abort();
  await assert.rejects(answer);
  await socket.roundTrip();
  await hold.release();
  assertLog(await socket.received(1), [event.id]);
  assert.deepEqual(await gateway.publish(event), duplicate);
});

scenario("nothing is confirmed or sent before its commit ends", async () => {
  const gateway = await startPostgresGateway();
  const socket = await gateway.watch("a");
  const hold = await holdCommits(gateway.database);
  let confirmed = false;
  const answer = gateway.publish(event).then(() => (confirmed = true));
  await hold.inFlight();
  await socket.roundTrip();
  assert.deepEqual([confirmed, socket.events, await gateway.history("a")], [false, [], []]);
  await hold.release();
  await answer;
  await socket.received(1);
});

scenario("when Postgres commits and its reply is lost, the event reaches subscribers and a retry is a duplicate", async () => {
  const { gateway, wasLost } = await startLosingOneReply();
  const socket = await gateway.watch("a");
  const answer = await gateway.post("/events", event);
  assert.ok(wasLost());
  if (answer.status !== 200) assertProblem(answer, 503, "unavailable");
  await socket.received(1);
  assert.deepEqual(await gateway.publish(event), duplicate);
  await gateway.publish({ ...event, id: "next" });
  assertLog(await socket.received(2), [event.id, "next"]);
});

scenario("when the reply to the relay's commit is lost, the row is stored once", async () => {
  const { gateway, database, wasLost } = await startLosingOneReply();
  const socket = await gateway.watch("a");
  await database.query("select seqgate.publish('a', 'a', null, $1)", [event.id]);
  await socket.received(1);
  assert.ok(wasLost());
  await fillOutbox(database, "a", 1, 1);
  assertLog(await socket.received(2), [event.id, "1"]);
});

scenario("a confirmed event survives a crash of Postgres, even where commits are set to be asynchronous", async () => {
  const postgres = await startPostgres({ settings: { synchronous_commit: "off", wal_writer_delay: "10s" } });
  const gateway = await startGateway({ databaseUrl: postgres.admin.url });
  await gateway.publish(event);
  await postgres.crash();
  await postgres.start();
  assert.deepEqual(await publishPatiently([gateway], event), duplicate);
  await until(async () => (await gateway.get("/readyz")).status === 200);
});
