import assert from "node:assert/strict";
import { publishPatiently, scenario, startPostgres, startRedis, token, until } from "../support/index.js";
import { assertStory, assertTryLater, named, startLinkedGateway } from "../support/outages.js";
import { openStream } from "../support/sse.js";
import { startStandby } from "../support/standby.js";

const CHANNEL = "user:42";

/** Two nodes and Redis on a primary with a streaming replica. The events a and b are on both servers. */
async function startCluster() {
  const [primary, redis] = await Promise.all([startPostgres(), startRedis()]);
  const database = await primary.createDatabase();
  const nodes = [];
  while (nodes.length < 2) nodes.push(await startLinkedGateway(database, { redisUrl: redis.url }));
  const standby = await startStandby(primary);
  const clients = [
    await nodes[0].watch(CHANNEL),
    await nodes[1].watch(CHANNEL),
    await openStream(nodes[1], { channel: CHANNEL, since: 0 }),
  ];
  await nodes[0].publish(named(CHANNEL, "a", "b"));
  await standby.caughtUp();
  const pointAtStandby = () => nodes.forEach(({ link }) => (link.targetPort = standby.port));
  return { primary, standby, redis, nodes, clients, pointAtStandby };
}

scenario("a failover that lost commits resets connected and returning clients, and no cache serves a lost event", async () => {
  const { primary, standby, redis, nodes, clients, pointAtStandby } = await startCluster();
  const [, kept] = await nodes[0].history(CHANNEL);
  const hello = { token: await token("42"), clientId: "tab", lastSeq: 2, lastMark: kept.mark };
  const away = await nodes[1].connect(hello);

  standby.link.refuse();
  await nodes[0].publish(named(CHANNEL, "lost-c", "lost-d"));
  const [, lost] = await away.received(2);
  await Promise.all(clients.map((client) => client.received(4)));
  await away.drop();
  await until(async () => (await redis.client.zcard((await redis.client.keys("seqgate:buffer:*:tab:*"))[0])) === 2);

  await primary.crash();
  await standby.promote();
  pointAtStandby();
  await publishPatiently([nodes[1]], named(CHANNEL, "x", "y", "z"));

  const log = ["1:a", "2:b", "3:x", "4:y", "5:z"];
  for (const client of clients) await assertStory(client, ["1:a", "2:b", "3:lost-c", "4:lost-d", "$reset", ...log]);
  for (const node of nodes) {
    await assertStory(await node.connect(hello), log.slice(2));
    await assertStory(await node.watch(CHANNEL), log);
    await assertStory(await node.watch(CHANNEL, { lastSeq: 4, lastMark: lost.mark }), ["$reset", ...log]);
    assert.deepEqual(
      (await node.history(CHANNEL)).map(({ seq, id }) => `${seq}:${id}`),
      log,
    );
  }
});

scenario("a clean failover resets nobody, even when the nodes reach the replica while it is still behind", async () => {
  const { primary, standby, nodes, clients, pointAtStandby } = await startCluster();
  await standby.admin.query("select pg_wal_replay_pause()");
  await until(async () => (await standby.admin.value("select pg_get_wal_replay_pause_state()")) === "paused");
  await nodes[0].publish(named(CHANNEL, "c"));
  const [, , last] = await clients[1].received(3);
  await standby.caughtUp("receive");

  await primary.stop();
  pointAtStandby();
  const returning = await nodes[1].connect({ token: await token("42"), lastSeq: 3, lastMark: last.mark });
  const refusals = nodes.flatMap((node) => [
    node.post("/events", named(CHANNEL, "d")),
    node.get(`/notifications?channel=${CHANNEL}&since=3`),
  ]);
  for (const answer of await Promise.all(refusals)) {
    if (answer.status === 200) assert.deepEqual([answer.body.head, answer.body.reset], [3, undefined]);
    else assertTryLater(answer, 503, "unavailable");
  }

  await standby.promote();
  await publishPatiently([nodes[0]], named(CHANNEL, "d"));
  for (const client of clients) await assertStory(client, ["1:a", "2:b", "3:c", "4:d"]);
  await assertStory(returning, ["4:d"]);
  for (const node of nodes) assert.equal(await node.metric("seqgate_resets_total"), 0);
});
