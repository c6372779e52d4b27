// The page at /, in Chromium.
import assert from "node:assert/strict";
import {
  launchBrowser,
  onCleanup,
  range,
  scenario,
  startGateway,
  startPostgresGateway,
  token,
  until,
} from "../support/index.js";

const MARKUP = '<img src=x onerror="document.title=1"><b id=injected>';
const browser = await launchBrowser();

/** A new tab. The scenario fails if the page throws, breaks its security policy or loads anything from elsewhere. */
async function openPage(gateway, hash, options) {
  const context = await browser.newContext(options);
  const page = await context.newPage();
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(gateway.url) || faults.push(request.url()));
  onCleanup(async () => {
    await context.close();
    assert.deepEqual(faults, []);
  });
  await page.goto(`${gateway.url}/#${hash}`);
  return page;
}

const click = (scope, name) => scope.getByRole("button", { name, exact: true }).click();
const shows = (scope, text) => scope.getByText(text).first().waitFor();
const openTab = (page, name) => page.getByRole("navigation").getByRole("link", { name }).click();
const tile = (page, name) => page.locator(".tile", { has: page.getByText(name, { exact: true }) }).locator(".figure");

async function signIn(page, key) {
  await page.getByLabel("API key").fill(key);
  await click(page, "Sign in");
}

async function signedIn(gateway, hash, options) {
  const page = await openPage(gateway, hash, options);
  await signIn(page, gateway.apiKey);
  await page.getByRole("navigation").waitFor();
  return page;
}

/** Waits until the texts of what `locator` finds are exactly these. */
const reads = (locator, expected) =>
  until(async () => !assert.deepEqual(await locator.allTextContents(), expected), { what: String(locator) });

scenario("the page takes only an API key, and keeps it until sign-out", async () => {
  const gateway = await startGateway();
  const page = await openPage(gateway, "");
  for (const wrong of ["wrong", "ключ", await token("42")]) {
    await page.reload();
    await signIn(page, wrong);
    await shows(page, "That is not an API key of this gateway.");
  }
  await signIn(page, gateway.apiKey);
  await shows(page, "Healthy");
  await page.reload();
  await shows(page, "Healthy");
  await click(page, "Sign out");
  await page.reload();
  await page.getByLabel("API key").waitFor();
  assert.equal(await page.evaluate(() => sessionStorage.length + localStorage.length), 0);
});

scenario("the playground replays what was published while the connection was cut", async () => {
  const page = await signedIn(await startGateway(), "playground");
  const received = page.getByRole("list", { name: "Received events" });
  const publish = async (outcome) => {
    await click(page, "Publish");
    await shows(page, outcome);
  };
  await shows(page, /^connected$/);
  await publish("Stored as seq 1.");
  await reads(received.locator(".pill"), ["live"]);

  await click(page, "Cut the connection");
  await publish("Stored as seq 2.");
  await page.getByLabel("Id", { exact: true }).fill("once");
  await page.getByLabel("Payload").fill('{"big": 9007199254740993}');
  await publish("Stored as seq 3.");
  await publish("A duplicate of seq 3");
  await shows(page, "2 events behind");
  await reads(page.locator(".seqs li"), ["1live", "2waiting", "3waiting"]);

  await click(page, "Reconnect");
  await reads(received.locator(".pill"), ["live", "replayed", "replayed"]);
  await reads(received.locator(".seq"), ["1", "2", "3"]);
  await shows(received, '{"big":9007199254740993}');
  assert.equal(await page.locator(".steps .done").count(), 4);

  await page.getByLabel("Payload").fill("{oops");
  await publish("The payload is not JSON");
});

scenario("the overview follows the traffic, and rides out a restart", async () => {
  const gateway = await startGateway();
  const page = await signedIn(gateway, "overview");
  await reads(tile(page, "Connections"), ["0"]);
  await gateway.watch("news");
  await gateway.fill("news", 7);
  await reads(tile(page, "Connections"), ["1"]);
  await reads(tile(page, "Unacked"), ["7"]);
  const lines = page.getByRole("region", { name: "Events a second" }).locator(".line.blue");
  const line = await lines.evaluateAll((paths) => paths.map((path) => path.getAttribute("d")).join(""));
  assert.ok(
    [...line.matchAll(/[ML][\d.]+ ([\d.]+)/g)].some(([, y]) => y < 100),
    `the published line stayed flat: ${line}`,
  );

  await gateway.kill();
  await shows(page, "Unreachable");
  await gateway.start();
  await shows(page, "Healthy");
  await reads(tile(page, "Connections"), ["0"]);
  await gateway.restart({ apiKey: "another-key" });
  await shows(page, "The gateway no longer accepts that key.");
});

scenario("stopping the relay raises the outbox alert, and starting it clears it", async () => {
  const gateway = await startPostgresGateway({ outboxAlertAge: "1s" });
  const page = await signedIn(gateway, "overview");
  await shows(page, "Healthy");
  await gateway.restart({ noRelay: true });
  await gateway.database.query("select seqgate.publish('user:42', 'order.confirmed', '{}'::json)");
  await shows(page.getByRole("alert"), "Outbox stalled");
  await reads(tile(page, "Outbox"), ["1"]);

  await gateway.restart({ noRelay: false });
  await reads(tile(page, "Outbox"), ["0"]);
  await shows(page, "Healthy");
  assert.equal(await gateway.head("user:42"), 1);
});

scenario("the look-up follows an event from stored to sent, acked and read", async () => {
  const gateway = await startGateway();
  const jwt = await token("42");
  await gateway.publish({ channel: "user:42", type: "order.confirmed", id: "ord 1&2", ackWithin: 600 });
  const page = await signedIn(gateway, "lookup");
  const verdicts = (...expected) =>
    until(
      async () => {
        await click(page, "Look up");
        return !assert.deepEqual(await page.locator(".findings .pill").allTextContents(), expected);
      },
      { interval: 100 },
    );

  await page.getByLabel("User", { exact: true }).fill("42");
  await click(page, "Look up");
  await page.getByRole("link", { name: "ord 1&2" }).click();
  await shows(page, "Did user 42 get it?");
  await verdicts("Stored", "Pending", "Unread", "Offline");
  const socket = await gateway.connect({ token: jwt, clientId: "phone", lastSeq: 0 });
  await socket.received(1);
  await verdicts("Stored", "Pending", "Unread", "Sent");
  socket.ack(1);
  await verdicts("Stored", "Acked", "Unread", "Caught up");
  await gateway.post("/notifications/read", { upTo: 1 }, { token: jwt });
  await verdicts("Stored", "Acked", "Read", "Caught up");

  await page.getByLabel("Event id").fill("never");
  await click(page, "Look up");
  await shows(page, "has no event with the id never");
});

scenario("channels are paged and filtered", async () => {
  const gateway = await startGateway();
  const names = range(100, 159).map((number) => `room:${number}`);
  await gateway.publish(names.map((channel) => ({ channel, type: "tick" })));
  const page = await signedIn(gateway, "channels");
  const listed = page.locator("tbody a");
  await reads(listed, names.slice(0, 50));
  await click(page, "Next");
  await reads(listed, names.slice(50));
  await page.getByLabel("Name starts with").fill("room:11");
  await reads(listed, names.slice(10, 20));
});

scenario("a dead letter is retried once its cause is gone, and another is deleted", async () => {
  const gateway = await startPostgresGateway({ maxPayload: "1KiB" });
  const add = (...fields) => gateway.redis.client.xadd("seqgate:outbox", "*", ...fields);
  await add("channel", "user:42", "type", "report.ready", "payload", JSON.stringify("x".repeat(2000)));
  await add("type", "nowhere");
  const page = await signedIn(gateway, "dead-letters");
  const row = (text) => page.getByRole("row").filter({ hasText: text });
  await reads(page.locator("#dead-letter-count"), ["2"]);

  await click(row("report.ready"), "Retry");
  await shows(page.getByRole("status"), /failed: .*--max-payload/);
  await gateway.restart({ maxPayload: "4KiB" });
  await click(row("report.ready"), "Retry");
  await shows(page, "was published as seq 1 of user:42");

  page.once("dialog", (dialog) => dialog.dismiss());
  await click(row("nowhere"), "Delete");
  assert.equal((await gateway.deadLetters()).length, 1);
  page.once("dialog", (dialog) => dialog.accept());
  await click(row("nowhere"), "Delete");
  await shows(page, "No dead letters.");
  assert.deepEqual(await gateway.deadLetters(), []);
});

scenario("at phone width, markup and long words stay text in every view, and widen none", async () => {
  const hostile = MARKUP + "w".repeat(120);
  const gateway = await startPostgresGateway({ nodeName: MARKUP });
  await gateway.publish({ channel: `user:${hostile}`, type: hostile, id: hostile, payload: hostile });
  await gateway.connect({ token: await token(hostile), clientId: MARKUP, lastSeq: 0 });
  await gateway.redis.client.xadd("seqgate:outbox", "*", "channel", hostile, hostile, hostile);
  const page = await signedIn(gateway, "overview", { viewport: { width: 360, height: 740 }, colorScheme: "dark" });
  const staysText = async (where) => {
    await shows(page.locator(where), "<img src=x onerror=");
    assert.equal(await page.locator("main img, #injected").count(), 0, where);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, where);
  };

  await staysText(".three-up");
  for (const [tab, column] of [
    ["Dead letters", "Original"],
    ["Clients", "Client"],
    ["Channels", "Channel"],
  ]) {
    await openTab(page, tab);
    await staysText(`td[data-label=${column}]`);
  }
  await page.locator("tbody a").click();
  await staysText("td[data-label=Type]");
  await page.locator("tbody a").click();
  await staysText("pre");

  await openTab(page, "Playground");
  await page.getByLabel("Type").fill(hostile);
  await page.getByLabel("Payload").fill(JSON.stringify(hostile));
  await click(page, "Publish");
  await staysText("ol.received");
  await staysText(".wire");
  assert.equal(await page.title(), "seqgate");
});
