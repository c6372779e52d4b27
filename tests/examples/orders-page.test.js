// examples/orders as a newcomer meets it: one command, then the page in Chromium.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { Webhook } from "standardwebhooks";
import {
  Child,
  freePort,
  GATEWAY_BIN,
  launchBrowser,
  REPO_ROOT,
  request,
  run,
  tempDir,
  until,
} from "../support/index.js";

const MAIN = join(REPO_ROOT, "examples/orders/src/main.js");
const port = await freePort();
const url = `http://127.0.0.1:${port}`;
const scratch = tempDir("orders");
const ownServices = { GATEWAY_BIN, DATABASE_URL: undefined, TMPDIR: scratch };
const env = { ...ownServices, PORT: String(port), STEP_DELAY: "0", ACK_WITHIN: "8" };
const example = new Child(process.execPath, [MAIN], { env, endWith: "SIGTERM" });
const browser = await launchBrowser();
await example.printed(/The shop is open/, 120_000);
const [, gatewayUrl, apiKey] = await example.printed(/page is at (\S+); its API key for this run is (\w+)/);

const emailed = () => [...example.stdout.matchAll(/Subject: (.*)/g)].map(([, subject]) => subject);

test("the bell rings for each step, and only a confirmation that nobody saw becomes an email", async () => {
  const page = await browser.newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  await page.goto(url);
  const bell = page.locator("seqgate-inbox");
  const badgeReads = (text) => until(async () => (await bell.locator(".badge").textContent()) === text);
  const order = () => page.getByRole("button", { name: "Order", exact: true }).click();
  await until(
    async () => (await request("GET", `${gatewayUrl}/admin/stats`, { token: apiKey })).body.subscriptions === 1,
  );

  await order();
  await badgeReads("3");
  const receipt = () =>
    request("GET", `${gatewayUrl}/receipts?channel=user:42&id=order-1001-confirmed`, { token: apiKey });
  await until(async () => (await receipt()).body.state === "acked");

  await page.getByLabel("I am away").check();
  await order();
  await page.locator("#emails").getByText("Order 1002 confirmed").waitFor();
  await example.printed(/Subject: Order 1002/);
  assert.deepEqual(emailed(), ["Order 1002 confirmed"]);

  await page.getByLabel("I am away").uncheck();
  await badgeReads("6");
  await bell.locator(".bell").click();
  const titles = [1002, 1001].flatMap((id) =>
    ["confirmed", "charged", "reserved"].map((state) => `Order ${id} ${state}`),
  );
  await until(async () => !assert.deepEqual(await bell.locator(".title").allTextContents(), titles));
  assert.deepEqual(faults, []);
});

test("a webhook call signed with another secret sends no email", async () => {
  const body = JSON.stringify({
    type: "event.unacked",
    data: { channel: "user:42", payload: { title: "Forged", body: "" } },
  });
  const now = new Date();
  const headers = {
    "webhook-id": "forged",
    "webhook-timestamp": String(Math.floor(now / 1000)),
    "webhook-signature": new Webhook(`whsec_${btoa("some other secret")}`).sign("forged", now, body),
  };
  assert.equal((await request("POST", `${url}/webhooks/seqgate`, { body, headers })).status, 401);
  assert.doesNotMatch((await request("GET", `${url}/api/shop`)).text, /Forged/);
});

test("Ctrl-C stops the gateway and Postgres, and removes their data", async () => {
  assert.equal(readdirSync(scratch).length, 2);
  assert.equal((await example.kill("SIGINT")).code, 0);
  assert.equal(example.stderr, "");
  assert.deepEqual(readdirSync(scratch), []);
  await assert.rejects(request("GET", `${gatewayUrl}/healthz`), /ECONNREFUSED|ECONNRESET/);
});

test("a bad setting is named", async () => {
  const { code, stderr } = await run(process.execPath, [MAIN], { env: { ...ownServices, STEP_DELAY: "soon" } });
  assert.equal(code, 1);
  assert.match(stderr, /^error: STEP_DELAY must be a number/);
});
