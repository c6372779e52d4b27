import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import {
  onBothStacks,
  postgresProgram,
  runOk,
  scenario,
  startPeer,
  startPostgresGateway,
  token,
  until,
} from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { startWebhook } from "../support/webhook.js";

const PRIVATE = "diagnosis-of-user-42";
const personal = (id, extra) => ({ channel: "user:42", type: "note", id, payload: PRIVATE, entityId: PRIVATE, ...extra });

/** All that the store holds: a dump of Postgres, or the embedded database's files. */
async function storedText(gateway) {
  await gateway.stop();
  if (gateway.database) return runOk(postgresProgram("pg_dump"), [gateway.database.url]);
  return readdirSync(gateway.dataDir)
    .map((file) => readFileSync(join(gateway.dataDir, file), "latin1"))
    .join();
}

onBothStacks("erasing a channel", (stack) => {
  scenario("leaves a gap, keeps numbering and ids, and spares other channels", async () => {
    const gateway = await stack.start();
    const live = await gateway.watch("user:42");
    await gateway.publish([personal("a"), personal("b"), ...named("user:421", "kept")]);
    await live.received(2);

    assert.deepEqual((await gateway.post("/admin/erase", { channel: "user:42" })).body, { channel: "user:42", erasedThrough: 2 });
    assert.deepEqual(await gateway.publish(personal("b")), { channel: "user:42", seq: 2, id: "b", duplicate: true });
    await gateway.publish(named("user:42", "c"));
    await assertStory(live, ["1:a", "2:b", "3:c"]);
    await assertStory(await gateway.watch("user:42"), ["$gap 1-2", "3:c"]);
    assert.equal((await gateway.get("/notifications/count", { token: await token("42") })).body.unread, 1);
    assert.equal((await gateway.get("/admin/events?channel=user:42&id=a")).body.event, null);
    assert.equal((await gateway.history("user:421")).length, 1);
    assert.equal((await gateway.post("/admin/erase", { channel: "never-used" })).body.erasedThrough, 0);
  });

  scenario("leaves no copy in a snapshot, a deadline, a failed webhook or the store", async () => {
    const webhook = await startWebhook(({ event }) => (event.id === "failed" ? 500 : 204));
    const gateway = await stack.start({ ...webhook.flags, webhookRetries: "1s" });
    await gateway.publish([
      personal("pending", { ackWithin: 600 }),
      personal("sent", { ackWithin: 1 }),
      personal("failed", { ackWithin: 1 }),
    ]);
    await gateway.fill("user:42", 2500);
    await gateway.request("PUT", "/snapshots", { body: { channel: "user:42", seq: 2, payload: PRIVATE } });
    await until(async () => (await gateway.deadLetters()).length === 1);

    assert.equal((await gateway.post("/admin/erase", { channel: "user:42" })).body.erasedThrough, 2503);
    await assertStory(await gateway.watch("user:42", { snapshot: true }), ["$gap 1-2503"]);
    assert.ok(!JSON.stringify(await gateway.deadLetters()).includes(PRIVATE), "a dead letter holds the content");
    const stored = await storedText(gateway);
    assert.ok(stored.includes("user:42"));
    assert.ok(!stored.includes(PRIVATE), "the store holds the content");
  });
});

scenario("no other node's memory and no client's buffer keeps an erased event", async () => {
  const gateway = await startPostgresGateway();
  const peer = await startPeer(gateway);
  const buffers = () => gateway.redis.client.keys("seqgate:buffer:*:tab:*");
  const hello = { token: await token("42"), clientId: "tab", lastSeq: 0 };
  const [live, away] = [await peer.watch("user:42"), await peer.connect(hello)];
  await peer.publish([personal("a"), personal("b")]);
  await Promise.all([live.received(2), away.received(2)]);
  await away.drop();
  await until(async () => (await buffers()).length === 1);

  await gateway.post("/admin/erase", { channel: "user:42" });
  await until(async () => (await buffers()).length === 0, { timeout: 10_000 });
  await assertStory(await peer.connect(hello), ["$gap 1-2"]);
  assert.deepEqual(await peer.history("user:42"), []);
});
