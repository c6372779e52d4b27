import assert from "node:assert/strict";
import { describe } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import {
  assertLog, createOutboxDatabase, fillOutbox, follow, holdCommits, outboxSize, range, scenario, startGateway, startPeer,
  startPostgresGateway, until,
} from "../support/index.js";

const numbered = (count) => range(1, count).map(String);

/** Starts a stopped gateway on a backlog, and kills it ten times on its way through. */
async function relayThroughKills(gateway, database) {
  const total = 30_000;
  await fillOutbox(database, "a", 1, total);
  const follower = follow([gateway], "a");
  const app = await database.connect();
  const left = async () => (await app.query("select count(*)::int from seqgate.outbox")).rows[0].count;
  for (const kill of range(1, 10)) {
    // A locked row stops the relay from finishing the backlog before a slow test gets to kill it.
    const barrier = kill * 2800;
    await app.query(`begin; select from seqgate.outbox where position = ${barrier} for update`);
    await gateway.start();
    await until(async () => total - (await left()) >= barrier - 2000, { interval: 5 });
    // Vary where in a batch the kill falls.
    await sleep(kill * 5);
    await gateway.kill();
    assert.ok((await left()) > total - barrier);
    await app.query("rollback");
  }
  await gateway.start();
  assertLog(await follower.received(total, 120_000), numbered(total));
  await until(async () => (await left()) === 0);
  assert.equal(await gateway.head("a"), total);
  assert.deepEqual(await gateway.deadLetters(), []);
}

// The first test mostly waits, so the others run beside it.
describe("the outbox under stress", { concurrency: 2 }, () => {
  scenario("a transaction that stays open for a minute holds up no publisher, and is not skipped", async () => {
    const gateway = await startPostgresGateway({ redisUrl: null });
    const socket = await (await startPeer(gateway)).watch("a");
    const slow = await gateway.database.connect();
    await slow.query("begin; select seqgate.publish('a', 'tick', null, 'slow')");
    const ids = [];
    for (const opened = Date.now(); Date.now() - opened < 60_000; await sleep(2000)) {
      const [sql, http] = [`sql-${ids.length}`, `http-${ids.length}`];
      await gateway.publish({ channel: "a", type: "tick", id: http });
      await gateway.database.query("select seqgate.publish('a', 'tick', null, $1)", [sql]);
      await socket.received(ids.push(http, sql));
    }
    await slow.query("commit");
    assertLog(await socket.received(ids.push("slow")), ids);
  });

  scenario("a backlog of 30,000 rows arrives once and in order through ten kill -9", async () => {
    const gateway = await startPostgresGateway();
    await gateway.kill();
    await relayThroughKills(gateway, gateway.database);
  });

  scenario("so does a backlog in the app's own database, relayed into the embedded store", async () => {
    const database = await createOutboxDatabase();
    const gateway = await startGateway({ outboxUrl: database.url });
    await gateway.kill();
    await relayThroughKills(gateway, database);
  });

  for (const [fate, befall] of [["dies", (node) => node.kill()], ["hangs", (node) => node.freeze()]]) {
    scenario(`when the relaying node ${fate} in a commit, another takes over within 5 s`, async () => {
      const first = await startPostgresGateway();
      const second = await startPeer(first);
      const socket = await second.watch("a");
      await second.freeze();
      const hold = await holdCommits(first.database);
      await fillOutbox(first.database, "a", 1, 10);
      await hold.inFlight();
      await befall(first);
      await hold.release();
      second.thaw();
      await fillOutbox(first.database, "a", 11, 20);
      await socket.received(20, 5000);

      first.thaw();
      await fillOutbox(first.database, "a", 21, 30);
      assertLog(await socket.received(30), numbered(30));
      assert.equal(await outboxSize(first.database), 0);
    });
  }

  scenario("three nodes that relay one outbox keep its order", async () => {
    const first = await startPostgresGateway();
    const nodes = [first, await startPeer(first), await startPeer(first)];
    const sockets = await Promise.all(nodes.map((node) => node.watch("a")));
    for (const batch of range(0, 19)) await fillOutbox(first.database, "a", batch * 200 + 1, batch * 200 + 200);
    for (const socket of sockets) assertLog(await socket.received(4000), numbered(4000));
  });
});
