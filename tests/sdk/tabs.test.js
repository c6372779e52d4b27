import assert from "node:assert/strict";
import { range, scenario, shared, startGateway, token, unique, until } from "../support/index.js";
import { receipt, receiptBecomes, startWebhook } from "../support/webhook.js";
import { clientHas, entriesOf, listingPage, newDevice, openTab, pageLists, startSite } from "./pages.js";

const common = shared(async () => startGateway((await startWebhook()).flags));

/** The first tab leads. */
async function openTabs(gateway, count, { prepare, ...options } = {}) {
  const user = unique("u");
  const [site, device] = [await startSite(user, listingPage(gateway.url, { shared: true, ...options })), await newDevice()];
  await prepare?.(device);
  const tabs = [];
  while (tabs.length < count) {
    tabs.push(await openTab(device, site));
    await clientHas(tabs.at(-1), "state", "connected");
  }
  const allList = (pages, last) => Promise.all(pages.map((page) => pageLists(page, entriesOf(user, range(1, last)))));
  return { site, device, tabs, user, channel: `user:${user}`, allList };
}

const openSockets = (tabs) => tabs.map(({ sockets }) => sockets.filter((socket) => !socket.isClosed()).length);

/** Makes a tab's handler wait at `seq` until `window.release()`. */
const stallAt = (page, at) =>
  page.evaluate((seq) => (window.before = (event) => event.seq === seq && new Promise((go) => (window.release = go))), at);

/** Stops a page in the debugger after running `first`, and gives the function that resumes it. */
async function pause(page, first = "") {
  const control = await page.context().newCDPSession(page);
  await control.send("Debugger.enable");
  const paused = new Promise((resolve) => control.once("Debugger.paused", resolve));
  const ended = control.send("Runtime.evaluate", { expression: `(async () => { ${first} debugger; })()`, awaitPromise: true });
  // If the test fails first, the page closes while it is paused.
  ended.catch(() => {});
  await paused;
  return () => control.send("Debugger.resume").then(() => ended);
}

scenario("three tabs share one socket, and end with 1…N when the leader closes and the gateway is killed", async () => {
  const gateway = await startGateway();
  const { tabs, channel, allList } = await openTabs(gateway, 3, { listIn: "sessionStorage" });
  await gateway.fill(channel, 20);
  await allList(tabs, 20);
  assert.deepEqual(openSockets(tabs), [1, 0, 0]);

  const [leader, ...rest] = tabs;
  await stallAt(leader, 50);
  await gateway.fill(channel, 100);
  await allList([leader], 49);
  await leader.close();
  await gateway.fill(channel, 30);
  await allList(rest, 150);
  assert.deepEqual(openSockets(rest), [1, 0]);

  await gateway.restart();
  await gateway.fill(channel, 30);
  await rest[0].reload();
  await allList(rest, 180);
});

scenario("an event is acked only once a tab has handled it, and a stuck tab holds up no other", async () => {
  const gateway = await common();
  const { tabs, channel, allList } = await openTabs(gateway, 2);
  await Promise.all(tabs.map((tab) => stallAt(tab, 2)));
  await gateway.publish(["a", "b"].map((id) => ({ channel, type: "t", id, ackWithin: 600 })));
  await gateway.fill(channel, 58);
  await receiptBecomes(gateway, channel, "a", "acked");
  for (const tab of tabs) await until(() => tab.evaluate(() => "release" in window));
  assert.equal(await receipt(gateway, channel, "b"), "pending");

  await tabs[0].evaluate(() => window.release());
  await allList([tabs[0]], 60);
  await receiptBecomes(gateway, channel, "b", "acked");
  await allList([tabs[1]], 1);
  await tabs[1].evaluate(() => window.release());
  await allList(tabs, 60);
});

scenario("a leader that the browser freezes hands over, and catches up when it thaws", async () => {
  const gateway = await common();
  const { tabs, channel, allList } = await openTabs(gateway, 2);
  // Chromium freezes only a hidden page, and Playwright keeps every page visible.
  // As in a real freeze, the event's promises settle and then no task runs.
  const thaw = await pause(tabs[0], `document.dispatchEvent(new Event("freeze")); for (let turn = 0; turn < 50; turn++) await turn;`);
  await gateway.fill(channel, 40);
  await allList([tabs[1]], 40);
  await thaw();
  await allList(tabs, 40);
});

scenario("when the leader hangs with no warning a tab connects by itself, and returns once it answers", async () => {
  const gateway = await common();
  const { tabs, channel, allList } = await openTabs(gateway, 2, { timeout: 2000, transports: ["websocket"] });
  const resume = await pause(tabs[0]);
  await gateway.fill(channel, 20);
  await allList([tabs[1]], 20);
  await resume();
  await until(() => openSockets(tabs).join() === "1,0");
  await gateway.fill(channel, 20);
  await allList(tabs, 40);
});

scenario("a tab that was paused, and so missed the leader's messages, catches up", async () => {
  const gateway = await common();
  const { tabs, channel, allList } = await openTabs(gateway, 2);
  await gateway.fill(channel, 1);
  await allList(tabs, 1);
  const resume = await pause(tabs[1]);
  await gateway.fill(channel, 40);
  await allList([tabs[0]], 41);
  await resume();
  await allList(tabs, 41);
});

scenario("a subscription that a paused leader missed is asked for again", async () => {
  const gateway = await common();
  const { tabs, channel, allList } = await openTabs(gateway, 2);
  await gateway.fill(channel, 2);
  await allList(tabs, 2);
  const resume = await pause(tabs[0]);
  await tabs[1].evaluate(() => {
    window.again = [];
    window.client.subscribe({ lastSeq: 0, saveAs: false }, ({ seq }) => window.again.push(seq));
  });
  // A round trip, in which the message reaches the paused page.
  await tabs[1].evaluate(() => window.client.request("/notifications/count"));
  await resume();
  await until(() => tabs[1].evaluate(() => window.again.join() === "1,2"));
  await allList(tabs, 2);
});

scenario("a leader whose own token is refused hands over, and stops no other tab", async () => {
  const gateway = await startGateway();
  const { tabs, user, channel, allList } = await openTabs(gateway, 2);
  const forged = await token(user, {}, { key: "not-the-secret" });
  await tabs[0].route("**/token", (route) => route.fulfill({ body: forged }));
  await gateway.restart();
  await gateway.fill(channel, 3);
  await allList([tabs[1]], 3);
  await until(() => openSockets(tabs).join() === "0,1");
});

scenario("when another user signs in in the leading tab, each tab gets only its own user's events", async () => {
  const gateway = await common();
  const { site, tabs, user, channel } = await openTabs(gateway, 2);
  const [switched, stayed] = tabs;
  const next = unique("u");
  await stayed.route("**/token", (route) => route.fulfill({ body: site.tokens[0] }));
  site.user = next;
  await switched.evaluate(() => window.client.reconnect());
  await clientHas(switched, "user", next);
  await gateway.fill(channel, 3);
  await gateway.fill(`user:${next}`, 2);
  await pageLists(switched, entriesOf(next, [1, 2]));
  await pageLists(stayed, entriesOf(user, [1, 2, 3]));
});

scenario("a following tab gets gaps, resets, snapshots, refusals and read changes", async () => {
  const gateway = await common();
  const { site, tabs, channel, allList } = await openTabs(gateway, 2);
  await gateway.fill(channel, 2);
  await allList(tabs, 2);
  await gateway.post("/admin/erase", { channel });
  await gateway.fill(channel, 2);
  await gateway.request("PUT", "/snapshots", { body: { channel, seq: 3, payload: "three" } });
  await allList(tabs, 4);

  // A subscription that takes no snapshot would rule it out for the others.
  await Promise.all(tabs.map((tab) => tab.evaluate(() => window.subscription.unsubscribe())));
  const collect = (options) =>
    tabs[1].evaluate(({ snapshot, ...rest }) => {
      const log = [];
      return new Promise((resolve) => {
        const callbacks = {
          onGap: ({ from, to }) => log.push(`gap ${from}-${to}`),
          onReset: () => log.push("reset"),
          onError: ({ code }) => resolve([code]),
          onSnapshot: snapshot && (({ payload }) => log.push(payload)),
        };
        const { unsubscribe } = window.client.subscribe({ ...callbacks, ...rest }, ({ seq }) => {
          log.push(seq);
          if (seq === 4) resolve((unsubscribe(), log));
        });
      });
    }, options);
  assert.deepEqual(await collect({ lastSeq: 9 }), ["reset", "gap 1-2", 3, 4]);
  assert.deepEqual(await collect({ lastSeq: 0, snapshot: true }), ["three", 4]);
  assert.deepEqual(await collect({ channel: "not-granted" }), ["forbidden"]);

  await tabs[1].evaluate(() => void window.client.on("read", ({ unread }) => (window.unread = unread)));
  await gateway.post("/notifications/read", { seqs: [4] }, { token: site.tokens[0] });
  await until(() => tabs[1].evaluate(() => window.unread === 1));
});

const brokenLocks = {
  "without Web Locks": () => delete Navigator.prototype.locks,
  "where Web Locks are forbidden": () => {
    if (navigator.locks) navigator.locks.request = () => Promise.reject(new DOMException("Access is denied", "SecurityError"));
  },
};

for (const [name, breakLocks] of Object.entries(brokenLocks)) {
  scenario(`${name} each tab connects by itself`, async () => {
    const gateway = await common();
    const { tabs, channel, allList } = await openTabs(gateway, 2, { prepare: (device) => device.addInitScript(breakLocks) });
    await gateway.fill(channel, 3);
    await allList(tabs, 3);
    assert.deepEqual(openSockets(tabs), [1, 1]);
  });
}
