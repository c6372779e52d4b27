// What must hold for any nodes that share a database, whatever lies between them.
import assert from "node:assert/strict";
import {
  assertLog, fillOutbox, follow, publishPatiently, range, scenario, startGateway, token, unique, until, xadd,
} from "../support/index.js";

/**
 * @typedef {object} Deployment
 * @property {import("../support/gateway.js").Gateway[]} nodes
 * @property {import("../support/postgres.js").Database} database
 * @property {import("ioredis").Redis | import("ioredis").Cluster} [redis] a client
 */

/** Starts three nodes at the same moment. */
export const startNodes = (flags) => Promise.all(range(1, 3).map((n) => startGateway({ nodeName: `node-${n}`, ...flags })));

/**
 * Publishes through every node while clients follow on every node, and runs `upset` a third of the way in.
 * Every client must see the one sequence that the publishers were told.
 */
export async function assertOneOrderThrough(nodes, upset) {
  const channel = unique();
  const startingAt = (index) => [...nodes.slice(index % nodes.length), ...nodes.slice(0, index % nodes.length)];
  const followers = range(0, 5).map((index) => follow(startingAt(index), channel));
  const ids = [];
  let confirmed = 0;
  let target = Infinity;
  const publishing = Promise.all(range(0, 5).map(async (publisher) => {
    for (let n = 1; confirmed < target && n <= 5000; n++) {
      const { seq, id } = await publishPatiently(startingAt(publisher), { channel, type: "tick", id: `${publisher}-${n}` });
      assert.equal(ids[seq - 1], undefined, `seq ${seq} was given twice`);
      ids[seq - 1] = id;
      confirmed++;
    }
  }));
  const upsetting = (async () => {
    try {
      for (const follower of followers) await follower.received(150);
      await upset();
    } finally {
      target = confirmed + 300;
    }
  })();
  await Promise.all([publishing, upsetting]);

  assert.equal(ids.length, confirmed);
  const sequences = await Promise.all(followers.map((follower) => follower.received(confirmed)));
  for (const sequence of sequences) {
    assertLog(sequence, ids);
    assert.deepEqual(sequence, sequences[0]);
  }
  return { followers, confirmed };
}

/** A client acks on one node and, with no lastSeq, goes on from there on another. This needs Redis. */
export async function assertPositionMoves({ nodes, redis }, [from, to] = nodes) {
  const user = unique("user");
  const hello = { token: await token(user), clientId: `tab-${user}` };
  await from.fill(`user:${user}`, 5);
  const first = await from.connect({ ...hello, lastSeq: 0 });
  await first.received(5);
  first.ack(3);
  await first.roundTrip();
  await first.drop();
  await until(async () => {
    const servers = redis.nodes?.("master") ?? [redis];
    const [key] = (await Promise.all(servers.map((server) => server.keys(`seqgate:buffer:*:${hello.clientId}:*`)))).flat();
    return key && (await redis.zcard(key)) === 2;
  }, { what: "two buffered events" });

  const second = await to.connect(hello);
  const { since, resumed } = await second.subscribe();
  assert.deepEqual({ since, resumed }, { since: 3, resumed: true });
  await second.received(2);
  assert.deepEqual(second.seqs(), [4, 5]);
}

/** Entries of a stream reach a client on every node, in order. */
export async function assertStreamIsRead({ nodes, redis }, stream) {
  const channel = unique();
  const sockets = await Promise.all(nodes.map((node) => node.watch(channel)));
  for (const id of range(1, 100)) await xadd(redis, { channel, type: "tick", id }, stream);
  for (const socket of sockets) assertLog(await socket.received(100), range(1, 100).map(String));
}

/** Every node listens for commits on Redis, and announces its own. Delivery alone would not show it: Postgres covers for Redis. */
export async function assertFanOutUsesRedis(nodes, servers) {
  const sum = async (count) => (await Promise.all(servers.map(({ client }) => count(client)))).reduce((a, b) => a + b);
  const listeners = async (client) => (await client.pubsub("NUMSUB", "seqgate:commits"))[1] + (await client.pubsub("SHARDNUMSUB", "seqgate:commits"))[1];
  const announcements = async (client) =>
    [...(await client.info("commandstats")).matchAll(/^cmdstat_s?publish:calls=(\d+)/gm)].reduce((total, [, calls]) => total + Number(calls), 0);
  await until(async () => (await sum(listeners)) === nodes.length, { what: "every node to subscribe" });
  for (const node of nodes) {
    await until(async () => (await node.stats()).redis.up);
    const before = await sum(announcements);
    await until(async () => {
      await node.fill("announced", 1);
      return (await sum(announcements)) > before;
    });
  }
}

/**
 * Declares the tests that every deployment must pass.
 * @param {() => Promise<Deployment>} deployment
 */
export function crossNodeTests(deployment) {
  scenario("a channel's only event reaches clients on every node", async () => {
    const { nodes } = await deployment();
    await Promise.all(nodes.map(async (publisher) => {
      const channel = unique();
      const sockets = await Promise.all(nodes.map((node) => node.watch(channel)));
      await publisher.publish({ channel, type: "tick", id: "only" });
      for (const socket of sockets) assertLog(await socket.received(1), ["only"]);
    }));
  });

  scenario("the same id on three nodes at once is one event, with one seq and no hole", async () => {
    const { nodes } = await deployment();
    const channel = unique();
    for (const id of range(1, 40)) {
      const answers = await Promise.all(nodes.map((node) => node.publish({ channel, type: "tick", id })));
      assert.deepEqual(answers.map(({ seq }) => seq), [id, id, id]);
      assert.equal(answers.filter(({ duplicate }) => !duplicate).length, 1);
    }
    assertLog(await nodes[0].history(channel), range(1, 40).map(String));
  });

  scenario("a client that moves to another node with its newest position is not reset", async () => {
    const { nodes } = await deployment();
    const channel = unique();
    // These keep the channel live on every node, so each has a cached head that may lag.
    await Promise.all(nodes.map((node) => node.watch(channel)));
    let position = { lastSeq: 0 };
    for (const hop of range(1, 15)) {
      const node = nodes[hop % 3];
      const socket = await node.watch(channel, position);
      await node.fill(channel, 1);
      const [{ seq, mark }] = await socket.received(1);
      assert.deepEqual([seq, socket.ofType("$reset")], [hop, []]);
      position = { lastSeq: seq, lastMark: mark };
      await socket.drop();
    }
  });

  scenario("outbox rows reach clients on every node in order", async () => {
    const { nodes, database } = await deployment();
    const channel = unique();
    const sockets = await Promise.all(nodes.map((node) => node.watch(channel)));
    await fillOutbox(database, channel, 1, 500);
    for (const socket of sockets) assertLog(await socket.received(500), range(1, 500).map(String));
  });

  scenario("with publishers on three nodes, every client sees one sequence while a node is killed", async (t) => {
    const { nodes } = await deployment();
    const { followers, confirmed } = await assertOneOrderThrough(nodes, () => nodes[0].kill());
    const moved = followers.filter(({ sockets }) => sockets.length > 1).length;
    assert.equal(moved, 2);
    t.diagnostic(`${confirmed} events, ${followers.length} clients, ${moved} of which moved`);
    await nodes[0].start();
  });
}
