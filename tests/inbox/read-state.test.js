import assert from "node:assert/strict";
import {
  assertProblem,
  onBothStacks,
  range,
  scenario,
  startPeer,
  startPostgresGateway,
  token,
  unique,
  until,
} from "../support/index.js";
import { openStream } from "../support/sse.js";

/** One user's view of a channel, by default the own one. */
async function inboxOf(gateway, user, channel) {
  const jwt = await token(user, { channels: channel ? [channel] : [] });
  const scope = channel ? { channel } : {};
  const call = async (method, path, body) => {
    const answer = await gateway.request(method, path, { token: jwt, body });
    assert.equal(answer.status, 200, answer.text);
    return answer.body;
  };
  const page = (query) => gateway.page({ ...scope, ...query }, { token: jwt });
  return {
    token: jwt,
    page,
    read: (body) => call("POST", "/notifications/read", { ...scope, ...body }),
    unread: (seqs) => call("POST", "/notifications/unread", { ...scope, seqs }),
    count: async () => (await call("GET", `/notifications/count?${new URLSearchParams(scope)}`)).unread,
    seqs: async (query) => (await page(query)).notifications.map(({ seq }) => seq),
  };
}

onBothStacks("the inbox", (stack) => {
  async function withEvents(count) {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    await gateway.fill(`user:${user}`, count);
    return { gateway, user, channel: `user:${user}`, inbox: await inboxOf(gateway, user) };
  }

  scenario("events are read singly or up to a seq, and unread again", async () => {
    const { gateway, channel, inbox } = await withEvents(6);
    assert.equal(await inbox.count(), 6);
    assert.equal((await inbox.read({ seqs: [5, 2, 5] })).unread, 4);
    assert.equal((await inbox.read({ upTo: 3 })).unread, 2);
    assert.equal((await inbox.unread([2, 4])).unread, 3);
    await gateway.fill(channel, 1);
    assert.deepEqual(await inbox.seqs({ unread: true }), [2, 4, 6, 7]);
    assert.equal(await inbox.count(), 4);
  });

  scenario("an empty inbox counts zero, and reading past the head does not read what comes later", async () => {
    const { gateway, channel, inbox } = await withEvents(0);
    assert.equal(await inbox.count(), 0);
    await gateway.fill(channel, 2);
    assert.equal((await inbox.read({ upTo: 1000 })).unread, 0);
    await gateway.post("/notifications/read", { seqs: [3] }, { token: inbox.token });
    await gateway.fill(channel, 2);
    assert.deepEqual(await inbox.seqs({ unread: true }), [3, 4]);
  });

  scenario("readAt is when an event was first read, and null until then", async () => {
    const { gateway, channel, inbox } = await withEvents(3);
    const readAts = async () => (await inbox.page({})).notifications.map(({ readAt }) => readAt);
    const before = Date.now();
    await inbox.read({ seqs: [2] });
    const [first, second] = await readAts();
    assert.equal(first, null);
    assert.ok(Date.parse(second) >= before && Date.parse(second) <= Date.now(), second);

    await until(() => Date.now() > Date.parse(second));
    await inbox.read({ upTo: 2 });
    const later = await readAts();
    assert.ok(later[0] > second);
    assert.deepEqual(later.slice(1), [second, null]);
    assert.ok(!("readAt" in (await gateway.history(channel))[0]), "the API key is no user");
  });

  scenario("newest-first pages are not shifted by new events", async () => {
    const { gateway, channel, inbox } = await withEvents(7);
    const pages = [];
    for (let page = { hasMore: true }; page.hasMore && pages.length < 5;) {
      page = await inbox.page({ order: "desc", limit: 3, ...(page.nextBefore && { before: page.nextBefore }) });
      pages.push(page.notifications.map(({ seq }) => seq));
      await gateway.fill(channel, 1);
    }
    assert.deepEqual(pages, [[7, 6, 5], [4, 3, 2], [1]]);
  });

  scenario("pages of unread events skip a long run of read ones, in both orders", async () => {
    const { inbox } = await withEvents(1500);
    await inbox.read({ upTo: 1499 });
    await inbox.unread([1, 2, 1200]);
    const newest = await inbox.page({ unread: true, order: "desc", limit: 3 });
    assert.deepEqual([newest.notifications.map(({ seq }) => seq), newest.hasMore], [[1500, 1200, 2], true]);
    assert.deepEqual(await inbox.seqs({ unread: true, order: "desc", before: newest.nextBefore }), [1]);
    const oldest = await inbox.page({ unread: true, limit: 3 });
    assert.deepEqual([oldest.notifications.map(({ seq }) => seq), oldest.hasMore], [[1, 2, 1200], true]);
    assert.deepEqual(await inbox.seqs({ unread: true, since: oldest.nextSince }), [1500]);
  });

  scenario("a seeded mix of changes agrees with a plain set, also after a restart", async () => {
    const gateway = await stack.start();
    await gateway.fill("user:42", 40);
    const inbox = await inboxOf(gateway, "42");
    let seed = 7;
    const pick = (most) => ((seed = (seed * 48271) % 2147483647) % most) + 1;
    const unread = new Set(range(1, 40));
    for (let step = 0; step < 120; step++) {
      const [kind, seqs] = [pick(10), [pick(40), pick(40), pick(40)]];
      const answer = await (kind === 1 ? inbox.read({ upTo: seqs[0] }) : kind < 6 ? inbox.read({ seqs }) : inbox.unread(seqs));
      for (const seq of kind === 1 ? range(1, seqs[0]) : seqs) unread[kind < 6 ? "delete" : "add"](seq);
      assert.equal(answer.unread, unread.size, `step ${step}`);
    }
    await gateway.restart();
    assert.deepEqual(
      await inbox.seqs({ unread: true }),
      [...unread].sort((a, b) => a - b),
    );
  });

  scenario("an ack is not a read", async () => {
    const { gateway, inbox } = await withEvents(2);
    const socket = await gateway.connect({ token: inbox.token, lastSeq: 0, autoAck: true });
    await socket.received(2);
    await socket.roundTrip();
    await gateway.post("/notifications/ack", { since: 0, seq: 2 }, { token: inbox.token });
    assert.equal(await inbox.count(), 2);
  });

  scenario("on a shared channel each user has their own state, and only their own devices are told", async () => {
    const [gateway, channel] = [await stack.gateway(), unique("team")];
    await gateway.fill(channel, 3);
    const [first, second] = [await inboxOf(gateway, unique("user"), channel), await inboxOf(gateway, unique("user"), channel)];
    const device = await gateway.connect({ token: second.token });
    await device.subscribe({ channel });
    await first.read({ upTo: 3 });
    await second.read({ seqs: [1] });
    assert.deepEqual([await first.count(), await second.count()], [0, 2]);
    assert.deepEqual((await device.next("$read")).seqs, [1]);
  });

  scenario("a user's sockets and streams follow each change, unless their token may not read the channel", async () => {
    const { gateway, user, channel, inbox } = await withEvents(4);
    const devices = [await gateway.connect({ token: inbox.token }), await openStream(gateway, {}, { token: inbox.token })];
    const secret = unique("secret");
    await gateway.fill(secret, 1);
    await (await inboxOf(gateway, user, secret)).read({ upTo: 1 });
    const read = await inbox.read({ upTo: 3 });
    const unread = await inbox.unread([2]);
    assert.ok(unread.version > read.version);

    for (const device of devices) {
      const { readAt, ...first } = await device.next("$read");
      assert.deepEqual(first, { type: "$read", channel, read: true, upTo: 3, unread: 1, head: 4, version: read.version });
      assert.ok(Date.parse(readAt) > 0);
      const second = await device.next("$read");
      assert.deepEqual([second.read, second.seqs, second.unread, second.version], [false, [2], 2, unread.version]);
    }
  });

  scenario("events that retention removed do not count", async () => {
    const gateway = await stack.start({ retention: "2s" });
    const inbox = await inboxOf(gateway, "42");
    await gateway.fill("user:42", 5);
    await inbox.read({ seqs: [2, 5] });
    await until(async () => (await inbox.count()) === 0);
    await gateway.restart({ retention: "1h" });
    await gateway.fill("user:42", 2);
    assert.equal((await inbox.unread([2])).unread, 2);
    assert.deepEqual(await inbox.seqs({ unread: true, order: "desc" }), [7, 6]);
  });

  scenario("a change needs a user, a channel that they may read, and seqs or upTo", async () => {
    const { gateway, inbox } = await withEvents(1);
    const post = (body, jwt = inbox.token) => gateway.post("/notifications/read", body, { token: jwt });
    assertProblem(await post({ channel: "user:other", upTo: 1 }), 403, "forbidden");
    assertProblem(await gateway.get("/notifications/count?channel=user:other", { token: inbox.token }), 403, "forbidden");
    assertProblem(await post({}), 400, "invalid_request", /seqs|upTo/);
    assertProblem(await post({ upto: 1 }), 400, "invalid_request", /upto/i);
    assertProblem(await post({ seqs: [-1] }), 400, "invalid_request");
    assertProblem(await post({ channel: "team", upTo: 1 }, gateway.apiKey), 400, "invalid_request", /user/);
    assert.equal(await inbox.count(), 1);
  });

  scenario("the API key reads for a user by naming their own channel", async () => {
    const { gateway, channel, inbox } = await withEvents(3);
    await gateway.post("/notifications/read", { channel, upTo: 2 });
    assert.equal(await inbox.count(), 1);
  });
});

for (const [bus, flags] of [
  ["with Redis", {}],
  ["without Redis", { redisUrl: null }],
]) {
  scenario(`changes made on two nodes at once are all kept, and reach the devices on both, ${bus}`, async () => {
    const gateway = await startPostgresGateway(flags);
    const nodes = [gateway, await startPeer(gateway)];
    await gateway.fill("user:42", 21);
    const inboxes = await Promise.all(nodes.map((node) => inboxOf(node, "42")));
    const devices = await Promise.all(nodes.map((node) => node.connect({ token: inboxes[0].token })));
    await Promise.all(range(1, 20).map((seq) => inboxes[seq % 2].read({ seqs: [seq] })));

    for (const inbox of inboxes) assert.deepEqual(await inbox.seqs({ unread: true }), [21]);
    for (const device of devices) {
      await device.waitFor(() => new Set(device.ofType("$read").flatMap(({ seqs }) => seqs)).size === 20);
      assert.equal(device.ofType("$read").sort((a, b) => b.version - a.version)[0].unread, 1);
    }
  });
}
