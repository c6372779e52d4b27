import { describe } from "node:test";
import { createDatabase, scenario, shared, startPgBouncer, startRedis } from "../support/index.js";
import { assertOneOrderThrough, crossNodeTests, startNodes } from "./cross-node.js";

describe("three nodes behind PgBouncer in session mode", () => {
  const deployment = shared(async () => {
    const [database, redis] = await Promise.all([createDatabase(), startRedis()]);
    const { port } = await startPgBouncer(database.server);
    return { database, nodes: await startNodes({ databaseUrl: database.urlWith({ port }), redisUrl: redis.url }) };
  });

  crossNodeTests(deployment);

  scenario("every client sees one sequence while PgBouncer's server connections are ended", async () => {
    const { nodes, database } = await deployment();
    const endOthers = "select pg_terminate_backend(pid) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()";
    await assertOneOrderThrough(nodes, () => database.query(endOthers));
  });
});
