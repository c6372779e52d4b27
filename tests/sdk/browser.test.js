// The gateway's own /sdk.js in Chromium, from a page on another origin.
import assert from "node:assert/strict";
import { decodeJwt } from "jose";
import { range, scenario, shared, startGateway, startProxy, unique, until } from "../support/index.js";
import { startOfficeProxy } from "./clients.js";
import { bundleApp, clientHas, entriesOf, listingPage, newDevice, openTab, pageLists, startSite } from "./pages.js";

const common = shared(() => startGateway());
/** With this, a client that waits for its backoff never returns within a test. */
const NEVER = { min: 1e9, max: 1e9 };

async function visit({ url }, options, prepare) {
  const user = unique("u");
  const [site, device] = [await startSite(user, listingPage(url, options)), await newDevice()];
  await prepare?.(device, site);
  const page = await openTab(device, site);
  return { site, device, page, user, channel: `user:${user}`, lists: (last) => pageLists(page, entriesOf(user, range(1, last))) };
}

scenario("a page ends with 1…N, each once, across a reload, a killed gateway and blocked WebSockets", async () => {
  const gateway = await startGateway();
  const proxy = await startOfficeProxy(gateway, {});
  const { page, channel, lists } = await visit(proxy);
  await gateway.fill(channel, 40);
  await lists(40);

  await page.evaluate(() => (window.before = ({ seq }) => seq === 51 && new Promise(() => {})));
  await gateway.fill(channel, 40);
  await lists(50);
  await page.reload();
  await lists(80);

  await gateway.fill(channel, 200);
  await gateway.restart();
  await gateway.fill(channel, 20);
  await lists(300);

  proxy.blockWebSockets = true;
  await gateway.restart();
  await gateway.fill(channel, 20);
  await lists(320);
  await clientHas(page, "transport", "sse");
});

scenario("a page that goes offline reconnects the moment that it is online", async () => {
  const gateway = await common();
  const { device, page, channel, lists } = await visit(gateway, { backoff: NEVER });
  await gateway.fill(channel, 3);
  await lists(3);
  await device.setOffline(true);
  await until(() => page.evaluate(() => window.errors.length > 0));
  await clientHas(page, "state", "reconnecting");
  await gateway.fill(channel, 3);
  await device.setOffline(false);
  await lists(6);
});

scenario("a laptop that wakes with a dead socket and an expired token reconnects at once with a fresh one", async () => {
  const gateway = await common();
  const proxy = await startProxy(gateway.port);
  const { site, page, channel, lists } = await visit(proxy, { backoff: NEVER }, (device, app) => {
    app.ttl = 5;
    return device.clock.install();
  });
  await gateway.fill(channel, 2);
  await lists(2);

  await page.clock.pauseAt((await page.evaluate(() => Date.now())) + 2500);
  proxy.silence();
  await gateway.fill(channel, 2);
  await until(() => Date.now() / 1000 > decodeJwt(site.tokens.at(-1)).exp);
  site.ttl = 7200;
  await page.clock.fastForward("01:00:00");
  await lists(4);
  assert.equal(page.sockets.at(-1).sent[0].token, site.tokens.at(-1));
  assert.deepEqual(await page.evaluate(() => window.errors), []);
});

scenario("a background tab whose timers run once a minute stays connected and refreshes its token", async () => {
  const gateway = await startGateway({ heartbeat: "1s", idleTimeout: "4s" });
  const { page, channel, lists } = await visit(gateway, {}, (device, site) => {
    site.ttl = 8;
    return device.addInitScript(() => {
      for (const name of ["setTimeout", "setInterval"]) {
        const real = window[name];
        window[name] = (callback, ms = 0) => real(callback, Math.max(ms, 60_000));
      }
    });
  });
  const sent = (type) => page.sockets[0].sent.filter((frame) => frame.type === type).length;
  await until(() => sent("pong") >= 6 && sent("refresh") >= 1);
  await gateway.fill(channel, 3);
  await lists(3);
  assert.equal(page.sockets.length, 1);
});

scenario("a tab that reloads resumes from its own position, though another tab has gone further", async () => {
  const gateway = await common();
  const { site, device, page, user, channel, lists } = await visit(gateway);
  await gateway.fill(channel, 2);
  await lists(2);
  await page.evaluate(() => (window.before = () => new Promise(() => {})));
  const other = await openTab(device, site);
  await gateway.fill(channel, 3);
  await pageLists(other, entriesOf(user, [3, 4, 5]));
  await page.reload();
  await lists(5);
});

const brokenStorage = {
  full: () => {
    if (location.href === "about:blank") return;
    for (const storage of [localStorage, sessionStorage]) {
      for (let size = 2 ** 22, key = 0; size >= 1; key++) {
        try {
          storage.setItem(String(key), "x".repeat(size));
        } catch {
          size /= 2;
        }
      }
    }
  },
  forbidden: () => {
    for (const name of ["localStorage", "sessionStorage"]) {
      Object.defineProperty(window, name, {
        get() {
          throw new DOMException("Access is denied", "SecurityError");
        },
      });
    }
  },
};

for (const [name, breakStorage] of Object.entries(brokenStorage)) {
  scenario(`with storage ${name} the page is told once and still gets each event once`, async () => {
    const gateway = await common();
    const { page, channel, lists } = await visit(gateway, {}, (device) => device.addInitScript(breakStorage));
    await gateway.fill(channel, 3);
    await lists(3);
    await page.evaluate(() => window.client.reconnect());
    await gateway.fill(channel, 3);
    await lists(6);
    assert.deepEqual(await page.evaluate(() => window.errors), ["storage_failed"]);
  });
}

scenario("behind a proxy that blocks WebSockets and buffers SSE it polls, and returns when it can", async () => {
  const gateway = await common();
  const proxy = await startOfficeProxy(gateway, { blockWebSockets: true, bufferResponses: true });
  const { page, channel, lists } = await visit(proxy, { timeout: 1000 });
  await gateway.fill(channel, 30);
  await lists(30);
  await clientHas(page, "transport", "poll");

  proxy.bufferResponses = false;
  await gateway.fill(channel, 30);
  await clientHas(page, "transport", "sse");
  proxy.blockWebSockets = false;
  await gateway.fill(channel, 30);
  await clientHas(page, "transport", "websocket");
  await gateway.fill(channel, 30);
  await lists(120);
});

scenario("more channels than the browser has connections all get their events over SSE", async () => {
  const gateway = await common();
  const { page } = await visit(gateway, { transports: ["sse"] }, (_, site) => (site.claims = { channels: ["many-*"] }));
  const channels = range(1, 10).map(() => unique("many"));
  await page.evaluate((names) => {
    window.got = [];
    window.started = 0;
    for (const channel of names) {
      window.client.subscribe({ channel, onSubscribed: () => window.started++ }, () => window.got.push(channel));
    }
  }, channels);
  await until(() => page.evaluate(() => window.started === 10));
  await gateway.publish(channels.map((channel) => ({ channel, type: "t" })));
  await until(() => page.evaluate(() => window.got.length >= 10));
  assert.deepEqual((await page.evaluate(() => window.got)).sort(), channels.sort());
});

scenario("when another user signs in on the same browser, no position carries over, even on a shared channel", async () => {
  const [gateway, team] = [await common(), unique("team")];
  const { site, page, user, channel, lists } = await visit(gateway, {}, (_, app) => (app.claims = { channels: [team] }));
  const readTeam = () =>
    page.evaluate((name) => new Promise((got) => window.client.subscribe({ channel: name, start: "oldest" }, ({ seq }) => got(seq))), team);
  await gateway.fill(team, 2);
  await gateway.fill(channel, 3);
  await lists(3);
  assert.equal(await readTeam(), 1);

  const next = (site.user = unique("u"));
  await gateway.fill(`user:${next}`, 2);
  await page.reload();
  assert.equal(await readTeam(), 1);
  const both = [...entriesOf(user, [1, 2, 3]), ...entriesOf(next, [1, 2])];
  await pageLists(page, both);

  await gateway.fill(channel, 1);
  site.user = user;
  await page.evaluate(() => window.client.reconnect());
  await pageLists(page, [...both, ...entriesOf(user, [4])]);
});

scenario("in React strict mode there is one subscription, which renders do not renew and unmounting ends", async () => {
  const [gateway, user] = [await common(), unique("u")];
  const app = await bundleApp(`
    import { StrictMode, useState } from "react";
    import { createRoot } from "react-dom/client";
    import { connect } from "seqgate";
    import { useSubscription } from "seqgate/react";

    const client = connect({ url: "${gateway.url}", token: async () => (await fetch("/token")).text(), timeout: 20000 });
    function List() {
      const [seqs, setSeqs] = useState([]);
      useSubscription(client, { lastSeq: 0, onGap() {} }, ({ seq }) => setSeqs((before) => [...before, seq]));
      return <p>{seqs.join()}</p>;
    }
    window.root = createRoot(document.querySelector("main"));
    client.on("state", () => window.root.render(<StrictMode><List /></StrictMode>));`);
  const site = await startSite(user, `<main></main><script type="module" src="/app.js"></script>`, { files: { "/app.js": app } });
  await gateway.fill(`user:${user}`, 2);
  const page = await openTab(await newDevice(), site);
  await page.getByText("1,2", { exact: true }).waitFor();
  await gateway.fill(`user:${user}`, 2);
  await page.getByText("1,2,3,4", { exact: true }).waitFor();

  await page.evaluate(() => window.root.unmount());
  const changes = () => page.sockets[0].sent.map(({ type }) => type).filter((type) => type.endsWith("subscribe"));
  await until(() => changes().includes("unsubscribe"));
  assert.deepEqual(changes(), ["subscribe", "unsubscribe"]);
});
