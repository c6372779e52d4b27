// What the page asks of the shop.

/** @import { Pool } from "pg" */
/** @import { Route } from "./server.js" */

/** A real shop takes this from its session. */
const CUSTOMER = "42";

/** @param {Pool} pool @param {{ url: string, apiKey: string }} gateway @returns {Record<string, Route>} */
export function storefrontRoutes(pool, gateway) {
  const rows = async (/** @type {string} */ sql, /** @type {unknown[]} */ ...values) =>
    (await pool.query(sql, values)).rows;

  return {
    // The API key stays on the server. The page gets a token for its customer's own channel.
    "POST /api/token": async () => {
      const response = await fetch(`${gateway.url}/admin/tokens`, {
        method: "POST",
        headers: { authorization: `Bearer ${gateway.apiKey}`, "content-type": "application/json" },
        body: JSON.stringify({ user: CUSTOMER, ttl: 900 }),
      });
      return { status: response.status, json: await response.json() };
    },

    "GET /api/shop": async () => ({
      json: {
        gatewayUrl: gateway.url,
        products: await rows("select * from shop.products order by sku"),
        orders: await rows(
          "select id, name, state from shop.orders join shop.products using (sku) where customer = $1 order by id desc limit 10",
          CUSTOMER,
        ),
        emails: await rows(
          "select subject from shop.emails where customer = $1 order by sent_at desc limit 10",
          CUSTOMER,
        ),
      },
    }),

    "POST /api/orders": async (body) => {
      const form = new URLSearchParams(body);
      const [order] = await rows(
        `insert into shop.orders (customer, sku, card, address)
         select $1, sku, $3, $4 from shop.products where sku = $2 returning id`,
        CUSTOMER,
        form.get("sku"),
        form.get("card") ?? "good",
        form.get("address") ?? "home",
      );
      return order ? { status: 201, json: order } : { status: 400, json: { error: "sku names no product" } };
    },
  };
}
