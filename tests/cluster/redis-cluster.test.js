import assert from "node:assert/strict";
import { describe } from "node:test";
import { STREAM, createDatabase, range, scenario, shared, startGateway, startRedisCluster } from "../support/index.js";
import { assertFanOutUsesRedis, assertPositionMoves, assertStreamIsRead, crossNodeTests, startNodes } from "./cross-node.js";

// One on each master.
const STREAMS = ["orders{b}", "invoices{c}", "refunds{a}"];

describe("three nodes on a Redis Cluster of three masters", () => {
  const deployment = shared(async () => {
    const [database, cluster] = await Promise.all([createDatabase(), startRedisCluster()]);
    const nodes = await startNodes({ databaseUrl: database.url, redisUrl: cluster.url, stream: [STREAM, ...STREAMS] });
    return { database, cluster, nodes, redis: cluster.client };
  });

  scenario("fan-out goes through Redis", async () => {
    const { nodes, cluster } = await deployment();
    await assertFanOutUsesRedis(nodes, cluster.nodes);
  });

  scenario("buffers spread over the masters, and clients resume from them on another node", async () => {
    const all = await deployment();
    await Promise.all(range(1, 24).map(() => assertPositionMoves(all)));
    for (const { client } of all.cluster.nodes) assert.notDeepEqual(await client.keys("seqgate:position:*"), []);
  });

  scenario("streams are read whichever master holds them", async () => {
    const all = await deployment();
    await Promise.all([STREAM, ...STREAMS].map((stream) => assertStreamIsRead(all, stream)));
  });

  crossNodeTests(deployment);

  scenario("a plain redis:// URL of one master is recognised as a Cluster", async () => {
    const all = await deployment();
    const node = await startGateway({ databaseUrl: all.database.url, redisUrl: all.cluster.nodes[0].url });
    await Promise.all(range(1, 12).map(() => assertPositionMoves(all, [node, all.nodes[1]])));
  });
});
