// Servers that are set up in ways that are allowed but unusual.
import assert from "node:assert/strict";
import {
  createDatabase,
  Database,
  outboxSize,
  scenario,
  sharedPostgres,
  startGateway,
  startRedis,
  STREAM,
  token,
  until,
  xadd,
} from "../support/index.js";
import { assertStory, named } from "../support/outages.js";

async function startOn(database) {
  return Object.assign(await startGateway({ databaseUrl: database.url }), { database });
}

async function startWithEncoding(encoding, name) {
  const server = await sharedPostgres();
  await server.admin.query(`create database ${name} encoding '${encoding}' template template0`);
  return startOn(new Database(server, name));
}

scenario("outbox rows whose created_at is infinite are relayed, and block nothing", async () => {
  const gateway = await startOn(await createDatabase());
  const watcher = await gateway.watch("news");
  await gateway.database.query(`insert into seqgate.outbox (channel, type, id, created_at) values
    ('news', 'note', 'never', 'infinity'), ('news', 'note', 'always', '-infinity'), ('news', 'note', 'plain', now())`);
  await assertStory(watcher, ["1:never", "2:always", "3:plain"]);
  assert.equal(await outboxSize(gateway.database), 0);
});

scenario("in an SQL_ASCII database, an outbox row that is not UTF-8 is a dead letter, and blocks nothing", async () => {
  const gateway = await startWithEncoding("SQL_ASCII", "raw_bytes");
  const watcher = await gateway.watch("news");
  await gateway.database.query(String.raw`insert into seqgate.outbox (channel, type, id, payload) values
    ('news', 'note', 'latin', E'"caf\xe9"'), ('news', 'note', 'plain', '"café"')`);
  await assertStory(watcher, ["1:plain"]);
  assert.equal(watcher.events[0].payload, "café");

  const letter = await until(async () => (await gateway.deadLetters())[0]);
  assert.match(letter.reason, /UTF-8/);
  assert.deepEqual(letter.original.payload, { base64: Buffer.from('"café"', "latin1").toString("base64") });
  await until(async () => (await outboxSize(gateway.database)) === 0);
});

for (const encoding of ["SQL_ASCII", "UTF8"]) {
  scenario(`seqgate.publish takes a channel with emoji and refuses U+0085 where the encoding is ${encoding}`, async () => {
    const gateway = await startWithEncoding(encoding, `names_${encoding.toLowerCase()}`);
    const publish = (channel) => gateway.database.query("select seqgate.publish($1, 'note', id => 'a'::text)", [channel]);
    // The last byte of this emoji is 0x85.
    const watcher = await gateway.watch("room:😅");
    await publish("room:😅");
    await assertStory(watcher, ["1:a"]);
    await assert.rejects(publish("room:\u0085"), /`channel` must not contain control characters/);
  });
}

scenario("old rows of the commit feed are deleted under a publication for all tables", async () => {
  const database = await createDatabase();
  await database.query("create publication p for all tables");
  const gateway = await startOn(database);
  for (const event of named("news", "a", "b", "c")) await gateway.publish(event);
  const commits = () => database.value("select count(*)::int from seqgate.feed where channels is not null");
  assert.ok((await commits()) > 0);
  await database.query("update seqgate.feed set created_at = created_at - interval '1 hour'");
  await until(async () => (await commits()) === 0);
});

scenario("a Redis user without the dangerous commands can read the stream and keep buffers", async () => {
  const { client, port } = await startRedis();
  await client.acl("SETUSER", "gateway", "on", ">secret", "~seqgate:*", "&seqgate:commits", "+@all", "-@dangerous");
  const redisUrl = `redis://gateway:secret@127.0.0.1:${port}`;
  const gateway = await startGateway({ databaseUrl: (await createDatabase()).url, redisUrl });
  const socket = await gateway.connect({ token: await token("7"), clientId: "tab", lastSeq: 0 });
  await xadd(client, { channel: "user:7", type: "note", id: "a" });
  await assertStory(socket, ["1:a"]);
  await socket.drop();

  const buffers = () => client.keys("seqgate:buffer:*");
  await until(async () => (await buffers()).length === 1 && (await client.xlen(STREAM)) === 0);
  assert.equal((await gateway.post("/admin/erase", { channel: "user:7" })).status, 200);
  await until(async () => (await buffers()).length === 0);
  assert.deepEqual(await client.acl("LOG"), []);
});
