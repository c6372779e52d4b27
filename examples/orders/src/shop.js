// The app: its tables, its routes, and the worker that moves orders along.

import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import pg from "pg";
import { escalationRoute } from "./escalation.js";
import { Payments } from "./payments.js";
import { advanceOneOrder } from "./saga.js";
import { serve } from "./server.js";
import { storefrontRoutes } from "./storefront.js";

/** @import { Route } from "./server.js" */
/** @import { Pace } from "./saga.js" */

const IDLE_MS = 100;
const AFTER_FAILURE_MS = 1000;

const pathOf = (/** @type {string} */ file) => fileURLToPath(new URL(file, import.meta.url));

/** @returns {Promise<Record<string, Route>>} */
async function pageRoutes() {
  const bundle = await build({ entryPoints: [pathOf("../public/page.js")], bundle: true, format: "esm", write: false });
  return {
    "GET /": async () => ({ type: "text/html", content: await readFile(pathOf("../public/index.html"), "utf8") }),
    "GET /page.css": async () => ({ type: "text/css", content: await readFile(pathOf("../public/page.css"), "utf8") }),
    "GET /page.js": async () => ({ type: "text/javascript", content: bundle.outputFiles[0].text }),
  };
}

/** @param {pg.Pool} pool @param {Pace} pace @param {() => boolean} isOpen */
async function work(pool, pace, isOpen) {
  const payments = new Payments(pool);
  while (isOpen()) {
    try {
      const happened = await advanceOneOrder(pool, payments, pace);
      if (happened) console.log(happened);
      else await sleep(IDLE_MS);
    } catch (error) {
      console.error(`A step failed, and will be tried again: ${error}`);
      await sleep(AFTER_FAILURE_MS);
    }
  }
}

/** @param {{ databaseUrl: string, gateway: { url: string, apiKey: string }, webhookSecret: string, port: number, pace: Pace }} settings */
export async function openShop({ databaseUrl, gateway, webhookSecret, port, pace }) {
  const pool = new pg.Pool({ connectionString: databaseUrl });
  pool.on("error", (error) => console.error(`A database connection was lost: ${error.message}`));
  await pool.query(await readFile(pathOf("schema.sql"), "utf8"));
  const server = serve({
    ...(await pageRoutes()),
    ...storefrontRoutes(pool, gateway),
    "POST /webhooks/seqgate": escalationRoute(pool, webhookSecret),
  });
  await once(server.listen(port, "127.0.0.1"), "listening");
  console.log(`The shop is open at http://127.0.0.1:${port}`);
  const worker = work(pool, pace, () => server.listening);
  return async function closeShop() {
    server.close().closeAllConnections();
    await worker;
    await pool.end();
  };
}
