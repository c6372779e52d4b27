// The Rust SDK's example job. Its events have random ids, so only its producer keeps them from doubling.
import assert from "node:assert/strict";
import { appendFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { API_KEY, Child, REPO_ROOT, onBothStacks, range, scenario, startProxy, tempDir, until } from "../support/index.js";
import { EXAMPLES_DIR } from "./driver.js";

const startJob = (target, file) =>
  new Child(join(EXAMPLES_DIR, "import_orders"), [file], { env: { SEQGATE_URL: target.url, SEQGATE_API_KEY: API_KEY } });

const orders = (first, last) => range(first, last).map((n) => ({ order: `A${n}`, user: `${n % 3}`, shop: `${n % 2}`, total: n }));
const lines = (list) => list.map((order) => `${JSON.stringify(order)}\n`).join("");

/** Runs the job until its `count`th message in `direction` is lost, and leaves it waiting. */
async function strand(gateway, file, direction, count) {
  const link = await startProxy(gateway.port);
  let seen = 0;
  link.filter = (chunk, way) => {
    if (way === direction && /^(POST |HTTP\/1)/.test(chunk.toString("latin1", 0, 8))) seen++;
    return seen < count;
  };
  const job = startJob(link, file);
  await until(() => seen >= count, { what: `message ${count} of the job` });
  return { job, link };
}

async function assertImported(gateway, list) {
  for (const kind of ["user", "shop"]) {
    for (const name of new Set(list.map((order) => order[kind]))) {
      const stored = (await gateway.history(`${kind}:${name}`)).map(({ payload }) => payload);
      assert.deepEqual(stored, list.filter((order) => order[kind] === name));
    }
  }
}

onBothStacks("the import_orders example", (stack) => {
  scenario("killed before and after its commits, and beside a zombie, it publishes each order once", async () => {
    const gateway = await stack.start();
    const file = join(tempDir(), "orders.jsonl");
    writeFileSync(file, lines(orders(1, 420)));

    for (const direction of ["down", "up"]) await (await strand(gateway, file, direction, 3)).job.kill();
    assert.equal(await gateway.head("shop:0"), 75, "two batches, then one");

    const zombie = await strand(gateway, file, "up", 3);
    const successor = startJob(gateway, file);
    assert.equal((await successor.finished()).code, 0, successor.stderr);
    assert.match(successor.stdout, /^epoch 4 starts at byte [1-9]/);
    zombie.link.filter = undefined;
    zombie.link.cut();
    assert.equal((await zombie.job.finished()).code, 1);
    assert.match(zombie.job.stderr, /epoch|fenced/);
    await assertImported(gateway, orders(1, 420));

    appendFileSync(file, lines(orders(421, 425)));
    assert.equal((await startJob(gateway, file).finished()).code, 0);
    await assertImported(gateway, orders(1, 425));
  });

  scenario("it imports the sample that comes with it", async () => {
    const gateway = await stack.start();
    const job = startJob(gateway, join(REPO_ROOT, "client-sdk/rust/examples/orders.jsonl"));
    assert.equal((await job.finished()).code, 0, job.stderr);
    assert.deepEqual((await gateway.history("user:42")).map(({ payload }) => payload.order), ["A1", "A3"]);
  });
});
