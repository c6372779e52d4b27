// Each seq once and in order, or an announcement, on a WebSocket and on long polling alike.
import assert from "node:assert/strict";
import { cpSync, rmSync } from "node:fs";
import { range, scenario, shared, startGateway, tempDir, token, unique, until } from "../support/index.js";
import { receiptBecomes, receipt, startWebhook } from "../support/webhook.js";
import { onBothSdks } from "./driver.js";
import { startFront } from "./front.js";

const sharedGateway = shared(async () => startGateway((await startWebhook()).flags));

onBothSdks("delivery", (sdk) => {
  for (const transport of ["a socket", "polling"]) {
    const on = (name, body) => scenario(`on ${transport}, ${name}`, body);

    async function setUp({ gateway, ...options } = {}) {
      gateway ??= await sharedGateway();
      const user = unique("reader");
      const front = await startFront(gateway, { pollingOnly: transport === "polling" });
      const app = await sdk.connect(front, { user, ...options });
      return { gateway, front, app, channel: `user:${user}` };
    }

    on("history turns into live events, across cuts, with each seq once", async () => {
      const { gateway, front, app, channel } = await setUp();
      await gateway.fill(channel, 120);
      await app.subscribe({ lastSeq: 0, window: 40 });
      for (let cuts = 0; cuts < 2; cuts++) {
        const handled = app.story().length;
        await gateway.fill(channel, 30);
        await app.waitFor(() => app.story().length > handled);
        front.cut();
      }
      await gateway.fill(channel, 1);
      await app.expect(range(1, 181));
      assert.equal(app.all("event")[119].payload, '{"n":120}');
      assert.equal(front.sockets > 0, transport === "a socket");
    });

    on("a client with no position that drops before any event gets what came meanwhile", async () => {
      const { gateway, front, app, channel } = await setUp();
      await gateway.fill(channel, 2);
      assert.equal((await app.subscribe()).since, 2);
      await front.offline(() => gateway.fill(channel, 3));
      await app.expect([3, 4, 5]);
    });

    on("a slow handler holds the gateway back, and only what it has finished is acked", async () => {
      const { gateway, front, app, channel } = await setUp();
      await gateway.publish(range(1, 12).map((id) => ({ channel, type: "note", id, ackWithin: 600 })));
      await app.subscribe({ lastSeq: 0, window: 5, holdAt: 3 });
      await receiptBecomes(gateway, channel, "2", "acked");
      await until(() => front.sent.includes(5));
      assert.equal(await receipt(gateway, channel, "3"), "pending");
      assert.ok(Math.max(...front.sent) <= 7, `sent ${front.sent}`);
      assert.deepEqual(app.story(), [1, 2, 3]);

      // What was in hand at the cut is neither handled twice nor left unacked.
      front.cut();
      await app.call("release");
      await app.expect(range(1, 12));
      for (const id of range(1, 12)) await receiptBecomes(gateway, channel, id, "acked");
    });

    on("events that are gone are announced as a gap", async () => {
      const { gateway, app, channel } = await setUp();
      await gateway.fill(channel, 50);
      await gateway.post("/admin/erase", { channel });
      await gateway.fill(channel, 6);
      await app.subscribe({ lastSeq: 2, window: 3 });
      await app.expect(["gap 3-50", ...range(51, 56)]);
    });

    on("a position past the head is announced as a reset", async () => {
      const { gateway, app, channel } = await setUp();
      await gateway.fill(channel, 2);
      await app.subscribe({ lastSeq: 99 });
      await app.expect(["reset", 1, 2]);
    });

    on("a restored database that has used the same seqs again is announced as a reset", async () => {
      const { gateway, front, app, channel } = await setUp({ gateway: await startGateway() });
      const backup = tempDir("backup");
      await gateway.fill(channel, 2);
      await gateway.stop();
      cpSync(gateway.dataDir, backup, { recursive: true });
      await gateway.start();
      await gateway.fill(channel, 2);
      await app.subscribe({ lastSeq: 0 });
      await app.expect([1, 2, 3, 4]);
      await front.offline(async () => {
        await gateway.kill();
        rmSync(gateway.dataDir, { recursive: true });
        cpSync(backup, gateway.dataDir, { recursive: true });
        await gateway.start();
        await gateway.fill(channel, 3);
      });
      await app.expect([1, 2, 3, 4, "reset", 1, 2, 3, 4, 5]);
    });

    on("a snapshot takes the place of the events that it covers, and hints come without payloads", async () => {
      const { gateway, app, channel } = await setUp();
      await gateway.fill(channel, 20);
      await gateway.request("PUT", "/snapshots", { body: { channel, seq: 19, payload: { total: 19 } } });
      await app.subscribe({ lastSeq: 0, snapshot: true, hints: true, window: 2 });
      await gateway.publish({ channel, type: "changed", entityId: "order-7", payload: "secret" });
      await app.expect(["snapshot 19", 20, 21]);
      assert.equal(app.all("snapshot")[0].payload, '{"total":19}');
      assert.deepEqual(app.all("event").map(({ entityId, payload }) => [entityId, payload]), [[null, null], ["order-7", null]]);
    });

    on("a forbidden channel fails alone", async () => {
      const team = unique("team");
      const { gateway, app } = await setUp({ tokens: () => token("member", { channels: [team] }) });
      await app.call("subscribe", { name: "other", channel: "user:somebody-else" });
      await app.subscribe({ channel: team });
      await app.expect(["failed forbidden"], "other");
      await gateway.fill(team, 2);
      await app.expect([1, 2]);
    });
  }
});
