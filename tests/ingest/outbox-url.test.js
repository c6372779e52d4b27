// An outbox in the app's own database, apart from the gateway's store.
import assert from "node:assert/strict";
import {
  assertLog, createDatabase, createOutboxDatabase, fillOutbox, onBothStacks, outboxSize, range, scenario, seqgate, startGateway,
  startPeer, startPostgresGateway, startProxy, until,
} from "../support/index.js";

const numbered = (count) => range(1, count).map(String);
const drained = (database) => until(async () => (await outboxSize(database)) === 0);

onBothStacks("--outbox-url", (stack) => {
  scenario("several databases are relayed, and their rows leave", async () => {
    const databases = [await createOutboxDatabase(), await createOutboxDatabase()];
    const gateway = await stack.start({ outboxUrl: databases.map(({ url }) => url) });
    const socket = await gateway.watch("a");
    await fillOutbox(databases[0], "a", 1, 3);
    await socket.received(3);
    await fillOutbox(databases[1], "a", 4, 6);
    assertLog(await socket.received(6), numbered(6));
    for (const database of databases) await drained(database);
  });

  scenario("rows that were stored but not yet deleted at a crash are stored once", async () => {
    const database = await createOutboxDatabase();
    await database.query(`
      create function refuse() returns trigger language plpgsql as $$ begin raise 'not now'; end $$;
      create trigger keep before delete on seqgate.outbox for each row execute function refuse();
      insert into seqgate.outbox (channel, type) values ('a', 'no id'), ('a', 'no id');
      insert into seqgate.outbox (channel, type) values ('', 'invalid')`);
    const ids = (await database.query("select id from seqgate.outbox where channel = 'a' order by position")).map(({ id }) => id);
    const gateway = await stack.start({ outboxUrl: database.url });
    await until(async () => (await gateway.head("a")) === 2);
    await gateway.kill();
    assert.equal(await outboxSize(database), 3);
    await database.query("drop trigger keep on seqgate.outbox");
    await gateway.start();
    await drained(database);
    assertLog(await gateway.history("a"), ids);
    const sources = (await gateway.deadLetters()).map(({ source }) => source);
    assert.deepEqual(sources, [`outbox:127.0.0.1:${database.server.port}/${database.name}`]);
  });

  scenario("a transaction that writes first and commits last is not skipped", async () => {
    const database = await createOutboxDatabase();
    const socket = await (await stack.start({ outboxUrl: database.url })).watch("a");
    const slow = await database.connect();
    await slow.query("begin; select seqgate.publish('a', 'tick', null, 2)");
    await fillOutbox(database, "a", 1, 1);
    await socket.received(1);
    await slow.query("commit");
    assertLog(await socket.received(2), numbered(2));
  });
});

scenario("`migrate --outbox-url` installs the outbox and none of the log", async () => {
  const database = await createOutboxDatabase();
  const tables = await database.query("select tablename from pg_tables where schemaname in ('seqgate', 'public') order by 1");
  assert.deepEqual(tables.map(({ tablename }) => tablename), ["migrations", "outbox"]);
});

scenario("the SQL that `migrate` prints installs a working outbox, and can run twice", async () => {
  const { code, stdout } = await seqgate(["migrate", "--print-outbox-sql"]);
  assert.equal(code, 0);
  const database = await createDatabase();
  await database.query(stdout);
  await database.query("select seqgate.publish('a', 'tick', '{}'::jsonb, 1)");
  await database.query(stdout);
  const gateway = await startGateway({ outboxUrl: database.url });
  assertLog(await (await gateway.watch("a")).received(1), ["1"]);
});

scenario("while one app's database is away the others are relayed, and it catches up on its return", async () => {
  const [flaky, steady] = [await createOutboxDatabase(), await createOutboxDatabase()];
  const proxy = await startProxy(flaky.server.port);
  const gateway = await startGateway({ outboxUrl: [flaky.urlWith({ port: proxy.port }), steady.url] });
  const socket = await gateway.watch("a");
  proxy.refuse();
  await fillOutbox(flaky, "a", 3, 4);
  await fillOutbox(steady, "a", 1, 2);
  await socket.received(2);
  proxy.restore();
  assertLog(await socket.received(4), numbered(4));
});

scenario("two nodes on one app's outbox keep its order, and a frozen one does not stop the other", async () => {
  const database = await createOutboxDatabase();
  const first = await startPostgresGateway({ outboxUrl: database.url });
  const second = await startPeer(first, { outboxUrl: database.url });
  const socket = await second.watch("a");
  await fillOutbox(database, "a", 1, 4000);
  await socket.received(1);
  await first.freeze();
  await socket.received(4000);
  first.thaw();
  await fillOutbox(database, "a", 4001, 5000);
  assertLog(await socket.received(5000), numbered(5000));
  await drained(database);
});
