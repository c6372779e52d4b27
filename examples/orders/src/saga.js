// An order as a saga. Each step commits the order's new state and its notification in one transaction,
// so after a crash there are both or neither, and the next run carries on from the state that it finds.
//
//   placed ──▶ reserved ──▶ charged ──▶ confirmed
//      │          │            └──▶ undeliverable ──▶ refunded ──▶ cancelled
//      │          └──▶ declined ──▶ cancelled
//      └──▶ cancelled

/** @import { Pool, PoolClient } from "pg" */
/** @import { Payments } from "./payments.js" */
/**
 * @typedef {object} Order
 * @property {number} id
 * @property {string} customer
 * @property {string} sku
 * @property {string} name
 * @property {number} cents
 * @property {string} card
 * @property {string} address
 * @property {string} state
 *
 * @typedef {{ stepDelaySeconds: number, ackWithinSeconds: number }} Pace
 * @typedef {(order: Order, tx: PoolClient, payments: Payments) => Promise<{ state: string, news: string }>} Step
 */

/** @type {Step} */
async function reserve({ sku, name }, tx) {
  const { rowCount } = await tx.query("update shop.products set stock = stock - 1 where sku = $1 and stock > 0", [sku]);
  return rowCount
    ? { state: "reserved", news: `${name} is set aside for you.` }
    : { state: "cancelled", news: `${name} is sold out.` };
}

/** @type {Step} */
async function charge({ id, card, cents }, _tx, payments) {
  return (await payments.charge(`${id}-charge`, card, cents))
    ? { state: "charged", news: `We charged your card ${dollars(cents)}.` }
    : { state: "declined", news: "Your card was declined." };
}

/** @type {Step} */
async function confirm({ address, name }) {
  return address === "moon"
    ? { state: "undeliverable", news: "No carrier goes to that address." }
    : { state: "confirmed", news: `${name} is on its way.` };
}

/** Compensates for `charge`. @type {Step} */
async function refund({ id, cents }, _tx, payments) {
  await payments.refund(`${id}-refund`, cents);
  return { state: "refunded", news: `We paid ${dollars(cents)} back to your card.` };
}

/** Compensates for `reserve`. @type {Step} */
async function release({ sku, name }, tx) {
  await tx.query("update shop.products set stock = stock + 1 where sku = $1", [sku]);
  return { state: "cancelled", news: `${name} is back on the shelf.` };
}

/** The step that follows each state. A state with none ends the saga. @type {Record<string, Step>} */
const NEXT_STEP = {
  placed: reserve,
  reserved: charge,
  charged: confirm,
  declined: release,
  undeliverable: refund,
  refunded: release,
};

/** @param {number} cents */
const dollars = (cents) => `$${(cents / 100).toFixed(2)}`;

/**
 * Takes one step of the order that has waited longest. Several processes may do so at once.
 * @param {Pool} pool
 * @param {Payments} payments
 * @param {Pace} pace
 * @returns {Promise<string | undefined>} What happened, if a step was due.
 */
export async function advanceOneOrder(pool, payments, { stepDelaySeconds, ackWithinSeconds }) {
  const tx = await pool.connect();
  try {
    await tx.query("begin");
    const due = await tx.query(
      `select * from shop.orders join shop.products using (sku)
       where due_at <= now() order by due_at limit 1 for update of orders skip locked`,
    );
    /** @type {Order | undefined} */
    const order = due.rows[0];
    let title;
    if (order) {
      const { state, news } = await NEXT_STEP[order.state](order, tx, payments);
      title = `Order ${order.id} ${state}`;
      await tx.query("update shop.orders set state = $2, due_at = now() + make_interval(secs => $3) where id = $1", [
        order.id,
        state,
        state in NEXT_STEP ? stepDelaySeconds : null,
      ]);
      await tx.query("select seqgate.publish($1, $2, $3::json, $4, $5, $6)", [
        `user:${order.customer}`,
        `order.${state}`,
        JSON.stringify({ title, body: news }),
        `order-${order.id}-${state}`,
        String(order.id),
        // Only a confirmation is worth an email when nobody sees it.
        state === "confirmed" ? ackWithinSeconds : null,
      ]);
    }
    await tx.query("commit");
    tx.release();
    return title;
  } catch (error) {
    // Closing the connection rolls the step back, whatever state the connection is in.
    tx.release(true);
    throw error;
  }
}
