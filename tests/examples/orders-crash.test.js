// examples/orders under kill -9: every order finishes or compensates, with each notification once.
import assert from "node:assert/strict";
import { join } from "node:path";
import {
  Child,
  createDatabase,
  freePort,
  REPO_ROOT,
  request,
  scenario,
  startGateway,
  until,
} from "../support/index.js";

const ORDERS = {
  confirmed: { form: { sku: "kettle" }, states: ["reserved", "charged", "confirmed"] },
  soldOut: { form: { sku: "radio" }, states: ["cancelled"] },
  declined: { form: { sku: "lamp", card: "declined" }, states: ["reserved", "declined", "cancelled"] },
  refunded: {
    form: { sku: "lamp", address: "moon" },
    states: ["reserved", "charged", "undeliverable", "refunded", "cancelled"],
  },
};

/** A shop that waits an hour between steps, so that the test decides when each one runs. */
async function pausedShop() {
  const database = await createDatabase();
  const gateway = await startGateway({ databaseUrl: database.url });
  const env = {
    DATABASE_URL: database.url,
    SEQGATE_URL: gateway.url,
    SEQGATE_API_KEY: gateway.apiKey,
    SEQGATE_WEBHOOK_SECRET: `whsec_${btoa("0123456789abcdef01234567")}`,
    PORT: String(await freePort()),
    STEP_DELAY: "3600",
    ACK_WITHIN: "3600",
  };
  const sql = await database.connect();
  const shop = {
    database,
    gateway,
    rows: async (text, values) => (await sql.query({ text, values, rowMode: "array" })).rows,
    async start() {
      shop.child = new Child(process.execPath, [join(REPO_ROOT, "examples/orders/src/main.js")], { env });
      await shop.child.printed(/The shop is open/);
    },
    async place({ form }) {
      const answer = await request("POST", `http://127.0.0.1:${env.PORT}/api/orders`, {
        body: String(new URLSearchParams(form)),
      });
      assert.equal(answer.status, 201, answer.text);
      return answer.body.id;
    },
    letRun: () => sql.query("update shop.orders set due_at = now() where due_at is not null"),
    stateOf: async (id) => (await shop.rows("select state from shop.orders where id = $1", [id]))[0][0],
    /** The states that the customer has been told of, once the outbox is empty. */
    async toldOf(id) {
      await until(async () => (await shop.rows("select from seqgate.outbox")).length === 0);
      const events = await gateway.history("user:42");
      return events.filter(({ entityId }) => entityId === String(id)).map(({ type }) => type.replace("order.", ""));
    },
  };
  await shop.start();
  return shop;
}

async function assertSettled(shop, { stock, payments }) {
  assert.deepEqual(await shop.rows("select id from shop.orders where due_at is not null"), []);
  assert.deepEqual(Object.fromEntries(await shop.rows("select sku, stock from shop.products")), stock);
  assert.deepEqual(Object.fromEntries(await shop.rows("select * from shop.payments")), payments);
  assert.equal((await shop.gateway.stats()).totals.duplicates, 0, "the gateway had no repeat to hide");
  assert.deepEqual(await shop.gateway.deadLetters(), []);
}

scenario(
  "killed between every two steps, each kind of order finishes or compensates with each notification once",
  async () => {
    const shop = await pausedShop();
    const placed = {};
    for (const [kind, order] of Object.entries(ORDERS)) placed[kind] = { ...order, id: await shop.place(order) };

    for (let steps = 1; steps <= ORDERS.refunded.states.length; steps++) {
      if (steps > 1) {
        await shop.letRun();
        await shop.start();
      }
      for (const { id, states } of Object.values(placed))
        await until(async () => (await shop.stateOf(id)) === states.slice(0, steps).at(-1));
      await shop.child.kill();
      for (const { id, states } of Object.values(placed))
        assert.deepEqual(await shop.toldOf(id), states.slice(0, steps));
    }

    const { confirmed, refunded } = placed;
    await assertSettled(shop, {
      stock: { kettle: 99, lamp: 100, radio: 0 },
      payments: { [`${confirmed.id}-charge`]: 4900, [`${refunded.id}-charge`]: 2999, [`${refunded.id}-refund`]: -2999 },
    });
  },
);

scenario(
  "killed just before each commit, a step tells nobody, and its retry moves no money or stock twice",
  async () => {
    const shop = await pausedShop();
    // While the test holds this lock, a step stops after its last statement, the insert into the outbox.
    await shop.database.query(`
    create function public.hold() returns trigger language plpgsql as 'begin perform pg_advisory_xact_lock_shared(7, 7); return null; end';
    create trigger hold after insert on seqgate.outbox execute function public.hold()`);
    const held = async () =>
      (await shop.rows("select from pg_locks where (locktype, classid, objid, granted) = ('advisory', 7, 7, false)"))
        .length > 0;

    const { states } = ORDERS.refunded;
    let id;
    for (const [done, state] of states.entries()) {
      await shop.rows("select pg_advisory_lock(7, 7)");
      if (done === 0) id = await shop.place(ORDERS.refunded);
      else await shop.letRun();
      await until(held);
      await shop.child.kill();
      await shop.rows("select pg_advisory_unlock(7, 7)");
      // This waits for the dead process's transaction to end.
      await shop.rows("select from shop.orders for update");
      assert.equal(await shop.stateOf(id), states[done - 1] ?? "placed");
      assert.deepEqual(await shop.toldOf(id), states.slice(0, done));

      await shop.start();
      await until(async () => (await shop.stateOf(id)) === state);
    }

    assert.deepEqual(await shop.toldOf(id), states);
    await assertSettled(shop, {
      stock: { kettle: 100, lamp: 100, radio: 0 },
      payments: { [`${id}-charge`]: 2999, [`${id}-refund`]: -2999 },
    });
  },
);
