import assert from "node:assert/strict";
import { describe } from "node:test";
import { createDatabase, range, scenario, shared, startGateway } from "../support/index.js";
import { crossNodeTests, startNodes } from "./cross-node.js";

describe("three nodes with no Redis", () => {
  const deployment = shared(async () => {
    const database = await createDatabase();
    return { database, nodes: await startNodes({ databaseUrl: database.url }) };
  });

  crossNodeTests(deployment);

  scenario("batches that cross two channels in opposite order on different nodes do not deadlock", async () => {
    const { nodes, database } = await deployment();
    const channels = ["left", "right"];
    await Promise.all(range(0, 5).map(async (publisher) => {
      const batch = (publisher % 2 ? channels : channels.toReversed()).map((channel) => ({ channel, type: "tick" }));
      for (let round = 0; round < 30; round++) await nodes[publisher % 3].publish(batch);
    }));
    for (const channel of channels) assert.equal(await nodes[0].head(channel), 180);
    assert.doesNotMatch(database.server.child.stderr, /deadlock detected/);
  });
});

scenario("six nodes may start at once on an empty database", async () => {
  const { url } = await createDatabase();
  const nodes = await Promise.all(range(1, 6).map(() => startGateway({ databaseUrl: url })));
  const answers = await Promise.all(nodes.map((node) => node.publish({ channel: "a", type: "tick" })));
  assert.deepEqual(answers.map(({ seq }) => seq).sort(), range(1, 6));
});

scenario("nodes give one order where the database's default isolation is serializable", async () => {
  const database = await createDatabase();
  await database.query(`alter database ${database.name} set default_transaction_isolation = serializable`);
  const nodes = await startNodes({ databaseUrl: database.url });
  const answers = await Promise.all(range(1, 150).map((id) => nodes[id % 3].publish({ channel: "a", type: "tick", id })));
  assert.deepEqual(answers.map(({ seq }) => seq).sort((a, b) => a - b), range(1, 150));
});
