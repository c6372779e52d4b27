import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { chownSync, mkdirSync } from "node:fs";
import { join } from "node:path";
import { publishPatiently, scenario, startGateway, startPostgres, unprivileged } from "../support/index.js";
import { assertStory, assertTryLater } from "../support/outages.js";
import { smallDisk } from "../support/small-disk.js";

/** Fills the disk through the gateway, makes room, and checks that exactly the confirmed events are in the log. */
async function fillAndRecover(gateway, disk, writerPid) {
  const socket = await gateway.watch("files");
  const sent = [];
  await disk.confine(writerPid);
  let answer;
  do {
    assert.ok(sent.length < 300, "the disk never filled");
    // Random, so that no store can compress it.
    sent.push({
      channel: "files",
      type: "file",
      id: `file-${sent.length + 1}`,
      payload: randomBytes(150_000).toString("base64"),
    });
    answer = await gateway.post("/events", sent.at(-1));
  } while (answer.status === 200);

  assertTryLater(answer, 503, "unavailable");
  assert.ok(sent.length > 1);
  assert.equal(await gateway.head("files"), sent.length - 1, "reads go on, and the refused event took no seq");
  await socket.roundTrip();

  await disk.enlarge(writerPid);
  assert.equal((await publishPatiently([gateway], sent.at(-1))).seq, sent.length);
  await assertStory(
    socket,
    sent.map(({ id }, index) => `${index + 1}:${id}`),
  );

  await gateway.restart();
  const stored = await gateway.history("files");
  assert.equal(stored.length, sent.length);
  assert.ok(
    stored.every(({ payload }, index) => payload === sent[index].payload),
    "every payload is intact",
  );
}

scenario("a full disk under the embedded store gives 503 and no corruption, and room ends it", async () => {
  const disk = await smallDisk(3);
  const gateway = await startGateway({ dataDir: join(disk.dir, "data") });
  await fillAndRecover(gateway, disk, gateway.pid);
});

scenario("a full disk under Postgres gives 503 and no corruption, and room ends it", async () => {
  // Larger than a WAL segment, so that under a file-size limit it is a table that cannot grow.
  const disk = await smallDisk(17);
  const postgres = await startPostgres();
  const location = join(disk.dir, "tables");
  const { uid = process.getuid(), gid = process.getgid() } = unprivileged();
  mkdirSync(location);
  chownSync(location, uid, gid);
  const database = await postgres.createDatabase();
  await postgres.admin.query(`create tablespace small location '${location}'`);
  await postgres.admin.query(`alter database ${database.name} set tablespace small`);
  await fillAndRecover(await startGateway({ databaseUrl: database.url }), disk, postgres.child.pid);
});
