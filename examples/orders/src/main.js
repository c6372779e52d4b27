// The one command: the shop, and whichever of Postgres and a gateway the environment does not name.

import { randomBytes } from "node:crypto";
import { startGateway, startPostgres, stopServices } from "./local-services.js";
import { openShop } from "./shop.js";

/** @param {string} name */
function required(name) {
  const value = process.env[name];
  if (!value) throw new Error(`${name} must be set along with SEQGATE_URL`);
  return value;
}

/** @param {string} name @param {number} fallback */
function number(name, fallback) {
  const value = Number(process.env[name] ?? fallback);
  if (!(value >= 0)) throw new Error(`${name} must be a number, 0 or more`);
  return value;
}

const existingServices = () => ({
  databaseUrl: required("DATABASE_URL"),
  gateway: { url: required("SEQGATE_URL"), apiKey: required("SEQGATE_API_KEY") },
  webhookSecret: required("SEQGATE_WEBHOOK_SECRET"),
});

/** @param {number} shopPort */
async function newServices(shopPort) {
  const databaseUrl = process.env.DATABASE_URL ?? (await startPostgres());
  const apiKey = randomBytes(16).toString("hex");
  const webhookSecret = `whsec_${randomBytes(24).toString("base64")}`;
  const url = await startGateway({
    SEQGATE_DATABASE_URL: databaseUrl,
    SEQGATE_API_KEY: apiKey,
    SEQGATE_WEBHOOK_URL: `http://127.0.0.1:${shopPort}/webhooks/seqgate`,
    SEQGATE_WEBHOOK_SECRET: webhookSecret,
  });
  console.log(`The gateway's page is at ${url}; its API key for this run is ${apiKey}`);
  return { databaseUrl, gateway: { url, apiKey }, webhookSecret };
}

let closeShop = async () => {};
let ending = false;

/** @param {number} code */
async function end(code) {
  if (ending) return;
  ending = true;
  await closeShop();
  await stopServices();
  process.exit(code);
}

/** @param {unknown} error */
function fail(error) {
  console.error(`error: ${error instanceof Error ? error.message : error}`);
  return end(1);
}

for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => end(0));
process.on("uncaughtException", fail);

try {
  const port = number("PORT", 3000);
  const pace = { stepDelaySeconds: number("STEP_DELAY", 1), ackWithinSeconds: number("ACK_WITHIN", 5) };
  const services = process.env.SEQGATE_URL ? existingServices() : await newServices(port);
  closeShop = await openShop({ ...services, port, pace });
} catch (error) {
  await fail(error);
}
