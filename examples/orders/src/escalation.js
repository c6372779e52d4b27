// The gateway calls this webhook when no device has acked or read a confirmation in time.

import { Webhook, WebhookVerificationError } from "standardwebhooks";

/** @import { Pool } from "pg" */
/** @import { Route } from "./server.js" */
/** @typedef {{ type: string, data: { channel: string, payload: { title: string, body: string } } }} Call */

/** @param {Pool} pool @param {string} secret @returns {Route} */
export function escalationRoute(pool, secret) {
  const webhook = new Webhook(secret);
  return async (body, headers) => {
    let call;
    try {
      call = /** @type {Call} */ (webhook.verify(body, /** @type {Record<string, string>} */ (headers)));
    } catch (error) {
      if (error instanceof WebhookVerificationError) return { status: 401, json: { error: error.message } };
      throw error;
    }
    if (call.type !== "event.unacked") return { json: {} };

    const { channel, payload } = call.data;
    const customer = channel.slice("user:".length);
    // A call may be repeated, always with the same id.
    const { rowCount } = await pool.query("insert into shop.emails values ($1, $2, $3) on conflict do nothing", [
      headers["webhook-id"],
      customer,
      payload.title,
    ]);
    if (rowCount)
      console.log(`\n  To: customer-${customer}@example.com\n  Subject: ${payload.title}\n\n  ${payload.body}\n`);
    return { json: {} };
  };
}
