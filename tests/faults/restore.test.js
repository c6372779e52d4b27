import assert from "node:assert/strict";
import { cpSync, rmSync } from "node:fs";
import {
  createDatabase,
  onBothStacks,
  postgresProgram,
  publishPatiently,
  runOk,
  scenario,
  startGateway,
  startPostgres,
  startPostgresGateway,
  startRedis,
  tempDir,
  token,
  until,
} from "../support/index.js";
import { assertStory, named, startLinkedGateway } from "../support/outages.js";
import { openStream } from "../support/sse.js";

const CHANNEL = "user:42";
const SEEN = ["1:a", "2:b", "3:lost-c", "4:lost-d"];

const dump = (database) => runOk(postgresProgram("pg_dump"), ["--clean", "--if-exists", database.url]);
const load = (database, sql) =>
  runOk(postgresProgram("psql"), ["-X", "-q", "-1", "-v", "ON_ERROR_STOP=1", database.url], { input: sql });

/** Backs up a gateway's store. Returns the function that stops the gateway, restores the store and starts it again. */
async function backUp(gateway) {
  if (gateway.database) {
    const sql = await dump(gateway.database);
    return async () => {
      await gateway.stop();
      await load(gateway.database, sql);
      await gateway.start();
    };
  }
  const copy = tempDir("backup");
  await gateway.stop();
  cpSync(gateway.dataDir, copy, { recursive: true });
  await gateway.start();
  return async () => {
    await gateway.stop();
    rmSync(gateway.dataDir, { recursive: true });
    cpSync(copy, gateway.dataDir, { recursive: true });
    await gateway.start();
  };
}

/** Publishes a and b, takes a backup, and publishes two events that the backup lacks. */
async function outrunBackup(gateway, takeBackup) {
  await gateway.publish(named(CHANNEL, "a", "b"));
  const backup = await takeBackup();
  await gateway.publish(named(CHANNEL, "lost-c", "lost-d"));
  const [, kept, , lost] = await gateway.history(CHANNEL);
  return { backup, kept, lost };
}

onBothStacks("a restored backup", (stack) => {
  scenario("resets a client that is past the head", async () => {
    const gateway = await stack.start();
    const { backup: restore } = await outrunBackup(gateway, () => backUp(gateway));
    await restore();
    await assertStory(await gateway.watch(CHANNEL, { lastSeq: 4 }), ["$reset", "1:a", "2:b"]);
    assert.equal(await gateway.metric("seqgate_resets_total"), 1);
  });

  scenario("resets a client whose seq was used again, even by the same id, and no client from before the backup", async () => {
    const gateway = await stack.start();
    const { backup: restore, kept, lost } = await outrunBackup(gateway, () => backUp(gateway));
    await restore();
    await gateway.publish(named(CHANNEL, "x", "lost-d", "y"));

    const whole = ["$reset", "1:a", "2:b", "3:x", "4:lost-d", "5:y"];
    await assertStory(await gateway.watch(CHANNEL, { lastSeq: 4, lastMark: lost.mark }), whole);
    await assertStory(await openStream(gateway, { channel: CHANNEL }, { headers: { "last-event-id": `4:${lost.mark}` } }), whole);
    const page = await gateway.page({ channel: CHANNEL, since: 4, lastMark: lost.mark });
    assert.deepEqual([page.reset, page.notifications.length], [true, 5]);
    assert.equal((await gateway.page({ channel: CHANNEL, sinceId: "lost-c" })).reset, true);
    await assertStory(await gateway.watch(CHANNEL, { lastSeq: 2, lastMark: kept.mark }), whole.slice(3));
  });
});

scenario("after a restore Redis serves no lost event, and a position that it kept is reset", async () => {
  const gateway = await startPostgresGateway();
  const redis = gateway.redis.client;
  const { backup: restore, kept } = await outrunBackup(gateway, () => backUp(gateway));
  const jwt = await token("42");
  const unacked = await gateway.connect({ token: jwt, clientId: "unacked", lastSeq: 2, lastMark: kept.mark });
  const acked = await gateway.connect({ token: jwt, clientId: "done", lastSeq: 0, autoAck: true });
  await Promise.all([unacked.received(2), acked.received(4)]);
  await acked.roundTrip();
  await Promise.all([unacked.close(), acked.close()]);
  await until(async () => (await redis.zcard((await redis.keys("seqgate:buffer:*:unacked:*"))[0])) === 2);

  await restore();
  await gateway.publish(named(CHANNEL, "x", "y", "z"));
  await assertStory(await gateway.connect({ token: jwt, clientId: "unacked", lastSeq: 2, lastMark: kept.mark }), [
    "3:x",
    "4:y",
    "5:z",
  ]);
  const resumed = await gateway.connect({ token: jwt, clientId: "done" });
  await resumed.subscribe();
  await assertStory(resumed, ["$reset", "1:a", "2:b", "3:x", "4:y", "5:z"]);
});

for (const [situation, newIds] of [
  ["the head went back", []],
  ["the head is where it was", ["x", "y"]],
  ["the head has moved on", ["x", "y", "z"]],
]) {
  scenario(`connected clients are reset when Postgres comes back restored and ${situation}`, async () => {
    const database = await createDatabase();
    const gateway = await startLinkedGateway(database, { redisUrl: (await startRedis()).url });
    const clients = [await gateway.watch(CHANNEL), await openStream(gateway, { channel: CHANNEL, since: 0 })];
    const untouched = await gateway.watch("quiet");
    await gateway.publish(named("quiet", "q"));
    const { backup } = await outrunBackup(gateway, () => dump(database));
    await Promise.all(clients.map((client) => client.received(4)));

    gateway.link.refuse();
    await load(database, backup);
    const other = await startGateway({ databaseUrl: database.url });
    for (const event of named(CHANNEL, ...newIds)) await other.publish(event);
    gateway.link.restore();

    const restored = ["a", "b", ...newIds].map((id, index) => `${index + 1}:${id}`);
    for (const client of clients) await assertStory(client, [...SEEN, "$reset", ...restored]);
    await assertStory(await gateway.watch(CHANNEL), restored);
    await publishPatiently([gateway], named("quiet", "r"));
    await assertStory(untouched, ["1:q", "2:r"]);
  });
}

scenario("a restore under the gateway's open connections resets its clients with the next event", async () => {
  const gateway = await startPostgresGateway();
  const socket = await gateway.watch(CHANNEL);
  const { backup } = await outrunBackup(gateway, () => dump(gateway.database));
  await socket.received(4);
  // The restore's locks can deadlock with the gateway's statements; an operator would run it again.
  await until(() => load(gateway.database, backup).then(() => true));
  await publishPatiently([gateway], named(CHANNEL, "x"));
  await assertStory(socket, [...SEEN, "$reset", "1:a", "2:b", "3:x"]);
});

scenario("nodes without Redis still hear each other after a move to a server with lower transaction ids", async () => {
  const [database, fresh] = await Promise.all([createDatabase(), startPostgres()]);
  await database.query("do $$ begin for n in 1..20000 loop perform pg_current_xact_id(); commit; end loop; end $$");
  const [reader, writer] = [await startLinkedGateway(database), await startLinkedGateway(database)];
  const socket = await reader.watch(CHANNEL);
  await writer.publish(named(CHANNEL, "a"));
  await socket.received(1);

  await load(await fresh.createDatabase({ name: database.name }), await dump(database));
  for (const { link } of [reader, writer]) {
    link.targetPort = fresh.port;
    link.cut();
  }
  for (const [index, id] of ["b", "c", "d"].entries()) {
    await publishPatiently([writer], named(CHANNEL, id));
    await socket.received(index + 2);
  }
  await assertStory(socket, ["1:a", "2:b", "3:c", "4:d"]);
});
