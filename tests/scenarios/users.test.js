// Tokens, saved positions and read state: all that belongs to one user.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { range, scenario, shared, startGateway, tempDir, token, unique, until } from "../support/index.js";
import { onBothSdks } from "./driver.js";
import { startFront } from "./front.js";

const sharedGateway = shared(startGateway);

onBothSdks("users", (sdk) => {
  async function setUp() {
    const user = unique("reader");
    return { gateway: await sharedGateway(), user, channel: `user:${user}` };
  }

  scenario("a token is refreshed before it expires, on the same socket", async () => {
    const { gateway, user, channel } = await setUp();
    const front = await startFront(gateway);
    const expiries = [];
    const tokens = () => {
      expiries.push(Date.now() / 1000 + (expiries.length === 0 ? 5 : 3600));
      return token(user, { exp: expiries.at(-1) });
    };
    const app = await sdk.connect(front, { tokens });
    await app.subscribe();
    await until(() => Date.now() / 1000 > expiries[0] + 0.2);
    await gateway.fill(channel, 1);
    await app.expect([1]);
    assert.deepEqual([front.sockets, expiries.length], [1, 2]);
  });

  scenario("each attempt asks for a token, so an expired one or a failing backend is got over", async () => {
    const { gateway, user, channel } = await setUp();
    const bad = [undefined, await token(user, { iat: 1000, exp: 2000 })];
    const app = await sdk.connect(gateway, { tokens: () => (bad.length > 0 ? bad.shift() : token(user)) });
    await gateway.fill(channel, 1);
    await app.subscribe({ lastSeq: 0 });
    await app.expect([1]);
    assert.match(app.all("trouble")[0].error.message, /backend is down/);
    assert.equal(app.all("trouble")[1].error.code, "token_expired");
  });

  scenario("a fixed token that is refused ends the subscription with the cause", async () => {
    const { gateway, user } = await setUp();
    const app = await sdk.connect(gateway, { token: await token(user) });
    await app.subscribe();
    await gateway.post("/admin/revoke", { user });
    await app.expect(["failed unauthorized"]);
  });

  scenario("a crash repeats only the unfinished event, and another user inherits no position", async () => {
    const { gateway } = await setUp();
    const [channel, storeDir] = [unique("team"), tempDir("positions")];
    const start = (user) => sdk.connect(gateway, { tokens: () => token(user, { channels: [channel] }), storeDir });
    await gateway.fill(channel, 5);
    const first = await start("ann");
    await first.subscribe({ channel, lastSeq: 0, holdAt: 3 });
    await first.expect([1, 2, 3]);
    await first.child.kill();

    const [other, again] = [await start("bob"), await start("ann")];
    assert.equal((await other.subscribe({ channel })).since, 5);
    await again.subscribe({ channel });
    await again.expect([3, 4, 5]);
  });

  scenario("with no saved position, a fixed client id resumes from its last ack", async () => {
    const { gateway, user, channel } = await setUp();
    const first = await sdk.connect(gateway, { user, clientId: "phone" });
    const fresh = await first.subscribe({ holdAt: 3 });
    await gateway.fill(channel, 4);
    const client = async () => (await gateway.get(`/admin/clients?user=${user}`)).body.clients[0];
    await until(async () => (await client()).subscriptions[0].acked === 2);
    await first.child.kill();

    const again = await sdk.connect(gateway, { user, clientId: "phone" });
    const returned = await again.subscribe();
    await again.expect([3, 4]);
    if (sdk.name === "rust") assert.deepEqual([fresh.resumed, returned.resumed], [false, true]);
  });

  scenario("a token for another user brings none of the first user's events", async () => {
    const { gateway, user, channel } = await setUp();
    const front = await startFront(gateway);
    const app = await sdk.connect(front, { user });
    await app.subscribe({ channel });
    app.tokens = () => token("newcomer", { channels: [channel] });
    await front.offline(() => gateway.fill(channel, 3));
    // The JavaScript SDK starts afresh as the new user, and the Rust SDK ends the client.
    await app.waitFor(() => app.all("started")[1]?.since === 3 || /another user/.test(app.all("failed")[0]?.error.message));
    assert.deepEqual(app.all("event"), []);
  });

  scenario("storage that fails is reported, and delivery goes on", async () => {
    const { gateway, user, channel } = await setUp();
    const storeDir = join(tempDir(), "a-file");
    writeFileSync(storeDir, "");
    const app = await sdk.connect(gateway, { user, storeDir });
    await app.subscribe({ window: 1 });
    await gateway.fill(channel, 3);
    await app.expect([1, 2, 3]);
    assert.match(app.all("trouble")[0].error.message, /saved position/);
  });

  scenario("the inbox is counted, paged and marked, and the user's other device follows", async () => {
    const { gateway, user, channel } = await setUp();
    await gateway.fill(channel, 5);
    const [phone, laptop] = [await sdk.connect(gateway, { user }), await sdk.connect(gateway, { user })];
    await laptop.subscribe({ lastSeq: 0 });
    await laptop.expect(range(1, 5));
    const inbox = (action, fields) => phone.call("inbox", { action, ...fields });
    assert.equal(await inbox("count"), 5);
    assert.equal(await inbox("readUpTo", { seq: 2 }), 3);
    assert.equal(await inbox("read", { seqs: [4], channel }), 2);
    assert.equal(await inbox("unread", { seqs: [1] }), 3);

    const newest = await inbox("list");
    assert.deepEqual(newest.items, [[5, false], [4, true], [3, false]]);
    assert.deepEqual((await inbox("list", { before: newest.nextBefore })).items, [[2, true], [1, false]]);
    assert.deepEqual((await inbox("list", { unreadOnly: true })).items.map(([seq]) => seq), [5, 3, 1]);
    await laptop.waitFor(() => laptop.all("read").length === 3);
    assert.deepEqual(laptop.all("read").map(({ read, unread }) => [read, unread]), [[true, 3], [true, 2], [false, 3]]);
    await assert.rejects(inbox("count", { channel: "user:somebody-else" }), { code: "forbidden" });
  });
});
