// The same promises on each transport.
import assert from "node:assert/strict";
import { cpSync, rmSync } from "node:fs";
import { describe } from "node:test";
import { range, scenario, shared, startGateway, startProxy, tempDir, token, unique, until } from "../support/index.js";
import { receipt, receiptBecomes, startWebhook } from "../support/webhook.js";
import { TRANSPORTS, clientOf, follow, mapStorage } from "./clients.js";

const common = shared(async () => startGateway((await startWebhook()).flags));

for (const transport of TRANSPORTS) {
  const connectAs = (gateway, user, options) => clientOf(gateway, user, { transports: [transport], ...options });
  const setUp = async (options) => {
    const [gateway, user] = [await common(), unique("u")];
    return { gateway, user, channel: `user:${user}`, client: connectAs(gateway, user, options) };
  };

  describe(`over ${transport}`, { concurrency: true }, () => {
    scenario("a backlog and live events come once and in order across kill -9", async () => {
      const gateway = await startGateway();
      await gateway.fill("user:42", 600);
      const client = connectAs(gateway, "42");
      const reader = follow(client, { lastSeq: 0, window: 50 }, ({ seq }) => seq === 100 && gateway.restart());
      await until(() => reader.log.length >= 100);
      await gateway.fill("user:42", 10);
      await reader.shows(range(1, 610));
      assert.deepEqual([client.state, client.transport], ["connected", transport]);
      assert.deepEqual(client.states.slice(0, 2), ["connected", "reconnecting"]);
    });

    scenario("a handler that throws is retried and reported, and nothing is handled or acked past it", async () => {
      const { gateway, channel, client } = await setUp();
      await gateway.publish(["a", "b", "c"].map((id) => ({ channel, type: "t", id, ackWithin: 600 })));
      let broken = true;
      const reader = follow(client, { lastSeq: 0 }, ({ seq }) => {
        if (seq === 2 && broken) throw new Error("no room");
      });
      await until(() => client.errors.length >= 3);
      await receiptBecomes(gateway, channel, "a", "acked");
      assert.deepEqual([await receipt(gateway, channel, "b"), await receipt(gateway, channel, "c")], ["pending", "pending"]);
      assert.deepEqual(reader.log, [1]);
      const [{ code, seq, cause }] = client.errors;
      assert.deepEqual([code, seq, cause.message], ["handler_failed", 2, "no room"]);

      broken = false;
      await reader.shows([1, 2, 3]);
      await receiptBecomes(gateway, channel, "b", "acked");
      await receiptBecomes(gateway, channel, "c", "acked");
    });

    scenario("a slow handler is given no more than its window, and holds up no other channel", async () => {
      const [gateway, user] = [await common(), unique("u")];
      const [slow, other] = [unique(), unique()];
      const parsed = new Set();
      const client = connectAs(gateway, user, {
        token: () => token(user, { channels: [slow, other] }),
        parse(text) {
          const value = JSON.parse(text);
          for (const event of value.notifications ?? [value]) if (event.seq && event.channel === slow) parsed.add(event.seq);
          return value;
        },
      });
      // Large events, so that one chunk of a stream cannot hold many.
      await gateway.publish(range(1, 30).map(() => ({ channel: slow, type: "t", payload: "x".repeat(100_000) })));
      let release;
      const released = new Promise((resolve) => (release = resolve));
      const reader = follow(client, { channel: slow, lastSeq: 0, window: 5 }, () => released);
      await until(() => parsed.size >= 5);

      const bystander = follow(client, { channel: other, lastSeq: 0 });
      for (const seq of range(1, 3)) {
        await gateway.fill(other, 1);
        await bystander.shows(range(1, seq));
      }
      assert.ok(parsed.size <= (transport === "sse" ? 10 : 5), `${parsed.size} events were taken in`);
      release();
      await reader.shows(range(1, 30));
    });

    scenario("with no position it takes new events only, and what came while it was away", async () => {
      const storage = mapStorage();
      const { gateway, user, channel, client } = await setUp({ storage });
      await gateway.fill(channel, 2);
      await follow(client).started();
      await until(() => storage.items.size === 1);
      client.close();
      await gateway.fill(channel, 2);
      await follow(connectAs(gateway, user, { storage })).shows([3, 4]);
    });

    scenario("an ack that was lost with the connection is repeated", async () => {
      const [gateway, user] = [await common(), unique("u")];
      const channel = `user:${user}`;
      const proxy = await startProxy(gateway.port);
      const reader = follow(connectAs(proxy, user), { lastSeq: 0 }, () => proxy.refuse());
      await gateway.publish({ channel, type: "t", id: "a", ackWithin: 600 });
      await reader.shows([1]);
      assert.equal(await receipt(gateway, channel, "a"), "pending");
      proxy.restore();
      await receiptBecomes(gateway, channel, "a", "acked");
    });

    scenario("removed events are announced as a gap, in their place", async () => {
      const { gateway, channel, client } = await setUp();
      await gateway.fill(channel, 5);
      await gateway.post("/admin/erase", { channel });
      const reader = follow(client, { lastSeq: 2 });
      await reader.shows(["gap 3-5"]);
      await gateway.fill(channel, 1);
      await reader.shows(["gap 3-5", 6]);
    });

    scenario("a restored database that has used the same seqs again is announced as a reset", async () => {
      const [gateway, backup] = [await startGateway(), tempDir("backup")];
      await gateway.fill("user:42", 1);
      await gateway.stop();
      cpSync(gateway.dataDir, backup, { recursive: true });
      await gateway.start();
      await gateway.fill("user:42", 1);
      const proxy = await startProxy(gateway.port);
      const reader = follow(connectAs(proxy, "42"), { lastSeq: 0 });
      await reader.shows([1, 2]);

      proxy.refuse();
      await gateway.kill();
      rmSync(gateway.dataDir, { recursive: true });
      cpSync(backup, gateway.dataDir, { recursive: true });
      await gateway.start();
      await gateway.fill("user:42", 2);
      proxy.restore();
      await reader.shows([1, 2, "reset", 1, 2, 3]);
    });

    scenario("a snapshot stands in for the events that it covers", async () => {
      const { gateway, channel, client } = await setUp();
      await gateway.fill(channel, 3);
      await gateway.post("/admin/erase", { channel });
      await gateway.fill(channel, 4);
      await gateway.request("PUT", "/snapshots", { body: { channel, seq: 5, payload: "five" } });
      const reader = follow(client, { lastSeq: 0, onSnapshot: ({ asOf, payload }) => reader.log.push(`${payload}@${asOf}`) });
      await reader.shows(["five@5", 6, 7]);
    });

    scenario("an event has the stored form, and a hint is that without the payload", async () => {
      const { gateway, user, channel, client } = await setUp();
      await gateway.publish(`{"channel":"${channel}","type":"t","entityId":"e1","payload":{\n\n"é":\r\n["😀\\n"]}}`);
      const whole = follow(client, { lastSeq: 0 });
      const hinted = follow(connectAs(gateway, user), { lastSeq: 0, hints: true });
      await Promise.all([whole.shows([1]), hinted.shows([1])]);
      const [{ payload, ...hint }] = await gateway.history(channel);
      assert.deepEqual(whole.events, [{ ...hint, payload: { é: ["😀\n"] } }]);
      assert.deepEqual(hinted.events, [hint]);
    });

    scenario("the token is refreshed before it expires, and a channel that it no longer grants ends", async () => {
      const [gateway, user, team] = [await common(), unique("u"), unique()];
      const expiries = [];
      let channels = [team];
      const client = connectAs(gateway, user, {
        token() {
          expiries.push(Math.ceil(Date.now() / 1000) + 5);
          return token(user, { exp: expiries.at(-1), channels });
        },
      });
      const [own, granted] = [follow(client, { lastSeq: 0 }), follow(client, { channel: team, lastSeq: 0 })];
      await Promise.all([own.started(), granted.started()]);
      channels = [];
      await until(() => client.errors.length > 0 && Date.now() / 1000 > expiries[0] + 0.5);

      await gateway.fill(team, 1);
      await gateway.fill(`user:${user}`, 1);
      await own.shows([1]);
      assert.deepEqual(granted.log, []);
      assert.deepEqual(client.errors.map(({ code, channel }) => [code, channel]), [["forbidden", team]]);
      assert.deepEqual(client.states, ["connected"]);
    });

    scenario("a refresh that names another user carries no position or event over", async () => {
      const [gateway, first, second] = [await common(), unique("u"), unique("u")];
      await gateway.fill(`user:${first}`, 3);
      await gateway.fill(`user:${second}`, 2);
      let user = first;
      const client = connectAs(gateway, user, { token: () => token(user, { exp: Math.ceil(Date.now() / 1000) + 3 }) });
      const reader = follow(client, { lastSeq: 1, start: "oldest" });
      client.on("user", (name) => reader.log.push(name));
      await reader.shows([2, 3]);
      user = second;
      await reader.shows([2, 3, second, 1, 2]);
      await gateway.fill(`user:${first}`, 1);
      await gateway.fill(`user:${second}`, 1);
      await reader.shows([2, 3, second, 1, 2, 3]);
      assert.deepEqual(new Set(reader.events.slice(2).map(({ channel }) => channel)), new Set([`user:${second}`]));
    });

    scenario("a refused token stops the client until the app reconnects", async () => {
      const [gateway, user] = [await common(), unique("u")];
      await gateway.fill(`user:${user}`, 1);
      let signer = { key: "not-the-secret" };
      const client = connectAs(gateway, user, { token: () => token(user, {}, signer) });
      const reader = follow(client, { lastSeq: 0 });
      await until(() => client.state === "unauthorized");
      assert.deepEqual(client.errors.map(({ code }) => code), ["unauthorized", "unauthorized"]);
      signer = undefined;
      client.reconnect();
      await reader.shows([1]);
    });
  });
}
