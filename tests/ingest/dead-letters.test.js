import assert from "node:assert/strict";
import {
  STREAM, assertLog, assertProblem, createOutboxDatabase, onBothStacks, outboxSize, range, scenario, startRedis, until, xadd,
} from "../support/index.js";

const big = JSON.stringify("x".repeat(300 * 1024));
const letters = (gateway, count) => until(async () => {
  const all = await gateway.deadLetters();
  return all.length === count && all;
}, { what: `${count} dead letters` });

/** Entries that every way in must refuse, each with what its reason has to mention. */
const FAULTS = [
  [{ channel: " padded", type: "a", payload: "1", id: "bad-channel" }, /channel/],
  [{ channel: "a", type: "$reset", payload: "1", id: "bad-type" }, /type/],
  [{ channel: "a", type: "a", payload: '{"open":', id: "bad-json" }, /payload/],
  [{ channel: "a", type: "a", payload: '1,"seq":9', id: "two-values" }, /payload/],
  [{ channel: "a", type: "a", payload: big, id: "too-large" }, /--max-payload/],
  [{ channel: "a", type: "a", payload: "[".repeat(5000) + "]".repeat(5000), id: "too-deep" }, /--max-depth/],
  [{ channel: "a", type: "other", payload: "1", id: "0" }, /conflict|other content|different/i],
];

/** Each fault between two good entries. */
const good = (id) => ({ channel: "a", type: "a", payload: "1", id: String(id) });
const MIXED = [good(0), ...FAULTS.flatMap(([entry], index) => [entry, good(index + 1)])];

async function assertOnlyFaultsAreDead(gateway, source) {
  assertLog(await (await gateway.watch("a")).received(FAULTS.length + 1), range(0, FAULTS.length).map(String));
  const dead = await letters(gateway, FAULTS.length);
  for (const [entry, cause] of FAULTS) {
    const letter = dead.find(({ original }) => original.id === entry.id);
    assert.equal(letter.source, source);
    assert.match(letter.reason, cause);
    for (const [field, text] of Object.entries(entry)) assert.ok(letter.original[field] === text, `${entry.id} lost its ${field}`);
    assert.ok(Date.parse(letter.createdAt) > 0);
  }
}

onBothStacks("dead letters", (stack) => {
  async function withStream(flags) {
    const redis = await startRedis();
    return { client: redis.client, gateway: await stack.start({ redisUrl: redis.url, ...flags }) };
  }

  scenario("a bad outbox row is kept with its reason, takes no seq and blocks nothing", async () => {
    const own = stack.name === "embedded" ? await createOutboxDatabase() : undefined;
    const gateway = await stack.start({ outboxUrl: own?.url });
    const database = own ?? gateway.database;
    const columns = ["channel", "type", "payload", "id"].map((field) => MIXED.map((entry) => entry[field]));
    await database.query("insert into seqgate.outbox (channel, type, payload, id) select * from unnest($1::text[], $2::text[], $3::text[], $4::text[])", columns);
    await assertOnlyFaultsAreDead(gateway, own ? `outbox:127.0.0.1:${own.server.port}/${own.name}` : "outbox");
    await until(async () => (await outboxSize(database)) === 0);
  });

  scenario("a bad stream entry is kept with its reason, takes no seq and blocks nothing", async () => {
    const { client, gateway } = await withStream();
    await Promise.all(MIXED.map((entry) => xadd(client, entry)));
    await assertOnlyFaultsAreDead(gateway, `stream:${STREAM}`);
    await until(async () => (await client.xlen(STREAM)) === 0);
  });

  scenario("missing and unknown fields are named, and bytes that are not text are kept as base64", async () => {
    const { client, gateway } = await withStream();
    const bytes = Buffer.from([0x22, 0xff, 0x00, 0x22]);
    await xadd(client, { type: "a" });
    await xadd(client, { channel: "a", type: "a", idd: "misspelt" });
    await xadd(client, { channel: "a", type: "a", payload: bytes });
    await xadd(client, { channel: "a\0b", type: "a", "odd\0field": "\0" });
    const [missing, unknown, binary, nul] = await letters(gateway, 4);
    assert.match(missing.reason, /channel/);
    assert.match(unknown.reason, /idd/);
    assert.deepEqual(binary.original.payload, { base64: bytes.toString("base64") });
    assert.deepEqual([nul.original.channel, nul.original["odd\0field"]], ["a\0b", "\0"]);
    assert.equal(await gateway.head("a"), 0);
  });

  scenario("a retry is refused while the cause stands, and publishes once it is gone", async () => {
    const { client, gateway } = await withStream();
    await xadd(client, { channel: "a", type: "a", payload: big });
    const [{ id }] = await letters(gateway, 1);
    const retry = () => gateway.post(`/admin/dead-letters/${id}/retry`);
    assertProblem(await retry(), 413, "too_large", /--max-payload/);

    await gateway.restart({ maxPayload: "1MiB" });
    const answers = await Promise.all([retry(), retry()]);
    assert.equal(answers.find(({ status }) => status === 200).body.seq, 1);
    assert.deepEqual((await gateway.history("a")).map(({ payload }) => payload.length), [300 * 1024]);
    assert.deepEqual(await gateway.deadLetters(), []);
    assertProblem(await retry(), 404, "not_found");
  });

  scenario("they are listed in pages, and deleted one by one", async () => {
    const { client, gateway } = await withStream();
    for (const id of range(1, 5)) await xadd(client, { id });
    const all = await letters(gateway, 5);
    assert.deepEqual(all.map(({ original }) => original.id), ["1", "2", "3", "4", "5"]);
    assert.deepEqual((await gateway.get(`/admin/dead-letters?after=${all[0].id}&limit=2`)).body.deadLetters, all.slice(1, 3));
    const remove = () => gateway.request("DELETE", `/admin/dead-letters/${all[2].id}`);
    assert.equal((await remove()).status, 204);
    assert.deepEqual(await gateway.deadLetters(), all.toSpliced(2, 1));
    assertProblem(await remove(), 404, "not_found");
  });
});
