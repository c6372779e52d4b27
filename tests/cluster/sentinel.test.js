import { describe } from "node:test";
import { createDatabase, scenario, shared, startRedisSentinel } from "../support/index.js";
import {
  assertFanOutUsesRedis, assertOneOrderThrough, assertPositionMoves, assertStreamIsRead, crossNodeTests, startNodes,
} from "./cross-node.js";

describe("three nodes behind Redis Sentinel", () => {
  const deployment = shared(async () => {
    const [database, sentinel] = await Promise.all([createDatabase(), startRedisSentinel({ password: "p@ssword" })]);
    return { database, sentinel, nodes: await startNodes({ databaseUrl: database.url, redisUrl: sentinel.url }) };
  });

  async function assertMasterIsUsed() {
    const { nodes, sentinel: { master } } = await deployment();
    await assertFanOutUsesRedis(nodes, [master]);
    await assertPositionMoves({ nodes, redis: master.client });
    await assertStreamIsRead({ nodes, redis: master.client });
  }

  scenario("fan-out, buffers and the stream go through the master", assertMasterIsUsed);

  scenario("every client sees one sequence through a failover, and the new master takes over", async (t) => {
    const { nodes, sentinel } = await deployment();
    const { confirmed } = await assertOneOrderThrough(nodes, () => sentinel.failOver());
    t.diagnostic(`${confirmed} events`);
    await assertMasterIsUsed();
  });

  crossNodeTests(deployment);
});
