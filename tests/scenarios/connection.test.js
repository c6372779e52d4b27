// What an SDK does about a link that loses, repeats, goes silent or is blocked.
import assert from "node:assert/strict";
import { certificates, range, scenario, shared, startGateway, startProxy, unique, until } from "../support/index.js";
import { receiptBecomes, startWebhook } from "../support/webhook.js";
import { onBothSdks } from "./driver.js";
import { startFront } from "./front.js";

const sharedGateway = shared(async () => startGateway((await startWebhook()).flags));

onBothSdks("connection", (sdk) => {
  async function setUp(frontOptions, options) {
    const gateway = await sharedGateway();
    const user = unique("reader");
    const front = await startFront(gateway, frontOptions);
    return { gateway, front, user, channel: `user:${user}`, app: await sdk.connect(front, { user, ...options }) };
  }

  scenario("a silent link is found by the missing heartbeats, and replaced", async () => {
    const gateway = await startGateway({ heartbeat: "1s" });
    const link = await startProxy(gateway.port);
    const app = await sdk.connect(link, { user: "42" });
    await app.subscribe();
    link.silence();
    await gateway.fill("user:42", 2);
    await app.expect([1, 2]);
  });

  scenario("it falls back to polling while WebSockets are blocked, and returns when they are not", async () => {
    const { gateway, front, app, channel } = await setUp();
    await app.subscribe();
    await gateway.fill(channel, 2);
    await app.expect([1, 2]);
    front.pollingOnly = true;
    front.cut();
    await gateway.fill(channel, 2);
    await app.expect(range(1, 4));
    await app.reaches("polling");
    const staleNotices = app.all("readsStale").length;
    front.pollingOnly = false;
    await gateway.fill(channel, 2);
    await app.reaches("connected");
    await gateway.fill(channel, 2);
    await app.expect(range(1, 8));
    await until(() => front.frames.some(({ type, seq }) => type === "ack" && seq === 8));
    if (sdk.name === "rust") assert.ok(app.all("readsStale").length > staleNotices, "an inbox is told to fetch again");
  });

  scenario("it rides out a killed gateway and one that drains, and says so", async () => {
    const gateway = await startGateway();
    const app = await sdk.connect(gateway, { user: "42" });
    await app.subscribe();
    for (const [round, end] of ["kill", "stop"].entries()) {
      await gateway.fill("user:42", 300);
      await gateway[end]();
      await app.reaches("reconnecting");
      await gateway.start();
      await gateway.fill("user:42", 1);
      await app.expect(range(1, 301 * (round + 1)));
    }
  });

  scenario("repeats are dropped, and a hole is repaired before anything after it is handled", async () => {
    const { gateway, front, app, channel } = await setUp();
    const lose = new Set([4]);
    front.copies.down = ({ seq }) => (lose.delete(seq) ? 0 : seq ? 2 : 1);
    await app.subscribe();
    await gateway.fill(channel, 9);
    await app.expect(range(1, 9));
    assert.equal(lose.size, 0);
  });

  scenario("an ack that was lost with its connection is repeated, and settles the deadline", async () => {
    const { gateway, front, app, channel } = await setUp();
    front.copies.up = ({ type }) => (type === "ack" && front.sockets === 1 ? 0 : 1);
    await app.subscribe();
    await gateway.publish(["a", "b"].map((id) => ({ channel, type: "note", id, ackWithin: 600 })));
    await until(() => front.frames.some(({ type, seq }) => type === "ack" && seq === 2));
    front.cut();
    for (const id of ["a", "b"]) await receiptBecomes(gateway, channel, id, "acked");
    const { lastSeq, lastMark } = front.frames.findLast(({ type }) => type === "subscribe");
    assert.deepEqual([lastSeq, lastMark], [2, (await gateway.history(channel))[1].mark]);
  });

  scenario("unsubscribing reaches the gateway, and a quick resubscribe gets only its own events", async () => {
    const { gateway, app, user, channel } = await setUp();
    const subscriptions = async () => (await gateway.get(`/admin/clients?user=${user}`)).body.clients[0].subscriptions;
    await gateway.fill(channel, 200);
    await app.subscribe({ name: "early", lastSeq: 150, holdAt: 151 });
    await app.expect([151], "early");
    await app.call("unsubscribe", { name: "early" });
    await app.call("subscribeTwice", { first: { lastSeq: 190 }, name: "main", lastSeq: 100 });
    await app.expect(range(101, 200));
    assert.deepEqual([app.story("early"), app.story("first")], [[151], []]);
    assert.equal((await subscriptions()).length, 1);
    await app.call("unsubscribe", { name: "main" });
    await until(async () => (await subscriptions()).length === 0);
    await app.call("close");
    await until(async () => (await gateway.get(`/admin/clients?user=${user}`)).body.clients.length === 0);
  });

  scenario("it connects through TLS, and only to a certificate that it trusts", async () => {
    const tls = await certificates();
    const { gateway, front, app, user, channel } = await setUp({ tls });
    await app.waitFor(() => app.all("trouble").length > 0);
    assert.equal(front.sockets + front.requests.length, 0);
    const env = { SSL_CERT_FILE: tls.ca, NODE_EXTRA_CA_CERTS: tls.ca };
    const trusting = await sdk.connect({ url: front.url.replace("https", "wss") }, { user, env });
    await trusting.subscribe();
    await gateway.fill(channel, 2);
    await trusting.expect([1, 2]);
    await trusting.reaches("connected");
  });
});
