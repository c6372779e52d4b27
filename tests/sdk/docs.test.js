// Runs each snippet of docs/sdk-js.md, found by its heading, with only the gateway's address changed.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { API_KEY, REPO_ROOT, runOk, scenario, shared, startGateway, unique, until } from "../support/index.js";
import { startWebhook } from "../support/webhook.js";
import { bundleApp, newDevice, openTab, startSite } from "./pages.js";

const common = shared(async () => startGateway((await startWebhook()).flags));

const snippets = readFileSync(join(REPO_ROOT, "docs/sdk-js.md"), "utf8")
  .split(/^#+ /m)
  .flatMap((section) =>
    [...section.matchAll(/^```(js|jsx|ts|html)\n(.*?)^```/gms)].map(([, language, code]) => ({ heading: section.split("\n")[0], language, code })),
  );

/** Opens a page with the two functions that the snippets leave to the app. Its user has one order. */
async function inPage(gateway, { language, code }, more = "") {
  const user = unique("u");
  await gateway.publish({ channel: `user:${user}`, type: "order.confirmed", payload: { total: 2999 } });
  const app = `<main></main><script>
    const rendered = [], render = (value) => rendered.push(value);
    const fetchToken = async () => (await fetch("/token")).text();
  </script>`;
  const files =
    language === "html"
      ? { "/seqgate-inbox.js": readFileSync(join(REPO_ROOT, "client-sdk/js/dist/seqgate-inbox.js")) }
      : { "/app.js": await bundleApp(code + more, language) };
  const site = await startSite(user, app + (language === "html" ? code : '<script type="module" src="/app.js"></script>'), { files });
  site.claims = { channels: ["board:7"] };
  const page = await openTab(await newDevice(), site);
  return Object.assign(page, { firstRendered: () => until(() => page.evaluate("rendered[0]")) });
}

const inNode = ({ code }) =>
  runOk(process.execPath, ["--input-type=module"], { input: code, cwd: join(REPO_ROOT, "tests"), env: { SEQGATE_API_KEY: API_KEY } });

async function rendersTheOrder(gateway, snippet) {
  assert.deepEqual((await (await inPage(gateway, snippet)).firstRendered()).payload, { total: 2999 });
}

const checks = {
  Subscribe: rendersTheOrder,
  async "Snapshots, gaps and resets"(gateway, snippet) {
    await gateway.publish(["a", "b", "c"].map((payload) => ({ channel: "board:7", type: "card", payload })));
    await gateway.request("PUT", "/snapshots", { body: { channel: "board:7", seq: 2, payload: ["A", "B"] } });
    assert.deepEqual(await (await inPage(gateway, snippet)).firstRendered(), ["A", "B", "c"]);
  },
  async "Typed events"(gateway, snippet) {
    assert.equal(await (await inPage(gateway, snippet)).firstRendered(), 29.99);
  },
  async "Node and React Native"(gateway, snippet) {
    await gateway.publish(["order.paid", "shift.ended"].map((type) => ({ channel: "orders", type })));
    assert.equal(await inNode(snippet), "1 order.paid\n2 shift.ended\n");
  },
  "One connection for all tabs": rendersTheOrder,
  async React(gateway, snippet) {
    const mount = `import { StrictMode } from "react"; import { createRoot } from "react-dom/client";
      createRoot(document.querySelector("main")).render(<StrictMode><Bell /></StrictMode>);`;
    const page = await inPage(gateway, snippet, mount);
    assert.equal((await page.firstRendered()).seq, 1);
    await page.getByRole("button", { name: "1 unread" }).click();
    await page.getByRole("button", { name: "0 unread" }).waitFor();
  },
  async "The inbox store"(gateway, snippet) {
    assert.equal(await (await inPage(gateway, snippet)).firstRendered(), "1 unread, 1 shown");
  },
  async "The inbox element"(gateway, snippet) {
    const page = await inPage(gateway, snippet);
    await page.getByRole("button", { name: "Notifications, 1 unread" }).click();
    await page.getByText("Total: 2999").click();
    assert.equal((await page.firstRendered()).seq, 1);
  },
  async Publish(gateway, snippet) {
    assert.equal(await inNode(snippet), "pending\n");
    const types = (await gateway.history("user:42")).map(({ type }) => type);
    assert.deepEqual(types, ["order.confirmed", "invoice.ready", "cart.reminder"]);
  },
  async "The fenced producer"(gateway, snippet) {
    await inNode(snippet);
    await inNode(snippet);
    assert.deepEqual((await gateway.history("imports")).map(({ payload }) => payload), ["first", "second", "third"]);
  },
};

test("every snippet has a check", () => {
  assert.deepEqual(snippets.map(({ heading }) => heading), Object.keys(checks));
});

for (const { heading, language, code } of snippets) {
  scenario(`the snippet under "${heading}" does what the page says`, async () => {
    const gateway = await common();
    await checks[heading](gateway, { language, code: code.replaceAll("https://push.example.com", gateway.url) });
  });
}
