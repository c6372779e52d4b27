// The outbox in the gateway's own database.
import assert from "node:assert/strict";
import { describe } from "node:test";
import { assertLog, outboxSize, range, scenario, shared, startPostgresGateway, unique, until } from "../support/index.js";

const sharedGateway = shared(() => startPostgresGateway());

async function setUp() {
  const gateway = await sharedGateway();
  const channel = unique();
  return { gateway, database: gateway.database, channel, socket: await gateway.watch(channel) };
}

const publish = (client, channel, id) => client.query("select seqgate.publish($1, 'tick', null, $2)", [channel, id]);

describe("the outbox", () => {
  scenario("a commit publishes, a rollback does not, and relayed rows leave the table", async () => {
    const { database, channel, socket } = await setUp();
    const app = await database.connect();
    await app.query("begin");
    await publish(app, channel, "rolled back");
    await app.query("rollback; begin");
    await publish(app, channel, "first");
    await app.query("savepoint s");
    await publish(app, channel, "undone");
    await app.query("rollback to s");
    await publish(app, channel, "second");
    await app.query("commit");
    assertLog(await socket.received(2), ["first", "second"]);
    assert.equal(await outboxSize(database), 0);
  });

  scenario("the payload may be json, jsonb, text, a bare literal or left out", async () => {
    const { database, channel, socket } = await setUp();
    for (const payload of [`'{"n":1}'::json`, `jsonb_build_object('n', 2)`, `'{"n":3}'::text`, `'{"n":4}'`, "null"]) {
      await database.query(`select seqgate.publish($1, 'tick', ${payload})`, [channel]);
    }
    await database.query("select seqgate.publish($1, $2, $3)", [channel, "tick", { n: 6 }]);
    await database.query("select seqgate.publish($1, 'tick')", [channel]);
    assert.deepEqual((await socket.received(7)).map(({ payload }) => payload), [{ n: 1 }, { n: 2 }, { n: 3 }, { n: 4 }, null, { n: 6 }, null]);
  });

  scenario("seqgate.publish returns the event's id, given or generated", async () => {
    const { database, channel, socket } = await setUp();
    const generated = await database.value("select seqgate.publish($1, 'tick')", [channel]);
    const given = await database.value("select seqgate.publish($1, 'tick', '{}', 42, entity_id => 'order-1')", [channel]);
    assert.equal(given, "42");
    assertLog(await socket.received(2), [generated, "42"]);
    assert.equal(socket.events[1].entityId, "order-1");
  });

  scenario("a plain insert works, and gets its id as it is inserted", async () => {
    const { database, channel, socket } = await setUp();
    const sql = "insert into seqgate.outbox (channel, type, payload, id) values ($1, 'a', '1', default), ($1, 'a', null, null) returning id";
    const rows = await database.query(sql, [channel]);
    assertLog(await socket.received(2), rows.map(({ id }) => id));
  });

  scenario("an id is one key across the outbox and HTTP", async () => {
    const { gateway, database, channel, socket } = await setUp();
    await gateway.publish({ channel, type: "tick", id: "x" });
    for (const id of ["x", "y", "y", "z"]) await publish(database, channel, id);
    assertLog(await socket.received(3), ["x", "y", "z"]);
    assert.deepEqual(await gateway.publish({ channel, type: "tick", id: "y" }), { channel, seq: 2, id: "y", duplicate: true });
    assert.deepEqual(await gateway.deadLetters(), []);
  });

  scenario("an invalid channel, type, id or payload fails the caller's statement", async () => {
    const { database } = await setUp();
    const faults = [
      ...[null, "", " a", "a ", "a\nb", "é".repeat(128)].map((channel) => [[channel, "a", "1", "x"], /channel/]),
      [["a", "$reset", "1", "x"], /type/],
      [["a", "a", "1", ""], /id/],
      [["a", "a", "{broken", "x"], /json/i],
    ];
    const app = await database.connect();
    for (const [values, cause] of faults) await assert.rejects(app.query("select seqgate.publish($1, $2, $3, $4)", values), cause);
  });

  scenario("a transaction that writes first and commits last is not skipped", async () => {
    const { database, channel, socket } = await setUp();
    const slow = await database.connect();
    await slow.query("begin");
    await publish(slow, channel, "written first");
    await publish(database, channel, "committed first");
    await socket.received(1);
    await slow.query("commit");
    assertLog(await socket.received(2), ["committed first", "written first"]);
  });

  scenario("two transactions that publish to two channels in opposite order do not deadlock", async () => {
    const { database, channel, socket } = await setUp();
    const other = unique();
    await socket.subscribe({ channel: other, lastSeq: 0 });
    const apps = [await database.connect(), await database.connect()];
    for (const app of apps) await app.query("begin; set local lock_timeout = '5s'");
    await publish(apps[0], channel, "a");
    await publish(apps[1], other, "b");
    await publish(apps[0], other, "a");
    await publish(apps[1], channel, "b");
    await Promise.all(apps.map((app) => app.query("commit")));
    await socket.received(4);
    assert.deepEqual([socket.seqs(channel), socket.seqs(other)], [[1, 2], [1, 2]]);
  });

  scenario("eight connections that publish at once each keep their order", async () => {
    const { database, channel, socket } = await setUp();
    await Promise.all(range(1, 8).map(async (writer) => {
      const app = await database.connect();
      for (const n of range(1, 100)) await app.query("select seqgate.publish($1, $2, $3)", [channel, `writer-${writer}`, n]);
    }));
    const events = await socket.received(800);
    assert.deepEqual(socket.seqs(), range(1, 800));
    for (const writer of range(1, 8)) {
      assert.deepEqual(events.filter(({ type }) => type === `writer-${writer}`).map(({ payload }) => payload), range(1, 100));
    }
  });

  scenario("the app's role needs two grants to publish, and can read or change nothing", async () => {
    const { database, channel, socket } = await setUp();
    await database.query("create role app login");
    const app = await database.connect({ user: "app" });
    await assert.rejects(publish(app, channel, "too early"), /permission denied/);
    await database.query("grant usage on schema seqgate to app; grant insert on seqgate.outbox to app");
    await publish(app, channel, "function");
    await app.query("insert into seqgate.outbox (channel, type, id) values ($1, 'tick', 'insert')", [channel]);
    assertLog(await socket.received(2), ["function", "insert"]);

    const tables = (await database.query("select tablename from pg_tables where schemaname = 'seqgate'")).map(({ tablename }) => tablename);
    assert.ok(tables.includes("events"));
    for (const table of tables) {
      for (const verb of ["select * from", "delete from"]) await assert.rejects(app.query(`${verb} seqgate.${table}`), /permission denied/);
    }
    assert.deepEqual(await database.query("select proname from pg_proc where pronamespace = 'seqgate'::regnamespace and prosecdef"), []);
  });

  scenario("a node with --no-relay leaves the rows for one that relays", async () => {
    const gateway = await startPostgresGateway({ noRelay: true });
    await publish(gateway.database, "a", "waiting");
    await until(async () => (await gateway.stats()).outbox.oldestAgeSeconds >= 1);
    assert.equal(await gateway.head("a"), 0);
    await gateway.restart({ noRelay: false });
    assertLog(await (await gateway.watch("a")).received(1), ["waiting"]);
  });
});
