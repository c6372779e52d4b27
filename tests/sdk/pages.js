// An app's site, on another origin than the gateway, and Chromium to visit it.
import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { build } from "esbuild";
import { REPO_ROOT, launchBrowser, onCleanup, shared, startHttpServer, token, until } from "../support/index.js";

const browser = shared(launchBrowser);
const DIST = join(REPO_ROOT, "client-sdk/js/dist");

/**
 * Serves `html` at `/`, the built package at `/dist/`, `files` by their paths, and at `/token` a token
 * for `site.user` that lasts `site.ttl` seconds. `site.tokens` lists those given out.
 */
export async function startSite(user, html, { files = {}, headers = {} } = {}) {
  const site = { user, ttl: 3600, claims: {}, tokens: [] };
  const { port } = await startHttpServer(async (request, response) => {
    const { pathname } = new URL(request.url, "http://localhost");
    const send = (type, body) => response.writeHead(200, { "content-type": `${type}; charset=utf-8`, ...headers }).end(body);
    if (pathname === "/") send("text/html", `<!doctype html><html lang="en"><title>App</title>${html}`);
    else if (pathname in files) send(pathname.endsWith(".css") ? "text/css" : "text/javascript", files[pathname]);
    else if (pathname.startsWith("/dist/")) send("text/javascript", await readFile(join(DIST, pathname.slice(6))));
    else if (pathname === "/token") {
      const fresh = await token(site.user, { exp: Math.ceil(Date.now() / 1000 + site.ttl), ...site.claims });
      site.tokens.push(fresh);
      send("text/plain", fresh);
    } else response.writeHead(204).end();
  });
  return Object.assign(site, { url: `http://localhost:${port}/` });
}

/** A browser profile of its own. An uncaught error in any of its pages fails the test. */
export async function newDevice(options) {
  const context = await (await browser()).newContext(options);
  const uncaught = [];
  context.on("weberror", (report) => uncaught.push(report.error().stack || report.error().message));
  onCleanup(async () => {
    await context.close();
    assert.deepEqual(uncaught, []);
  });
  return context;
}

/** Opens a tab. Its `sockets` lists `{ sent, isClosed() }` for each WebSocket that it makes. */
export async function openTab(device, site) {
  const page = await device.newPage();
  page.sockets = [];
  page.on("websocket", (socket) => {
    const sent = [];
    socket.on("framesent", ({ payload }) => sent.push(JSON.parse(payload)));
    page.sockets.push({ sent, isClosed: () => socket.isClosed() });
  });
  await page.goto(site.url);
  return page;
}

/**
 * A page that lists its own channel's events as `channel#seq`. The handler first awaits `window.before(event)`.
 *
 * The list lives in `window.name`, which outlasts a reload and needs no storage. But Chromium drops what is
 * written there once a reload has begun, so a page that reloads while events arrive needs `listIn: "sessionStorage"`.
 */
export function listingPage(url, { shared = false, listIn = "window", ...options } = {}) {
  const source = shared ? `{ connectShared as connect } from "/dist/esm/tabs/index.js"` : `{ connect } from "${url}/sdk.js"`;
  const settings = { url, backoff: { min: 50, max: 500 }, timeout: 20_000, ...options };
  return `<script type="module">
    import ${source};
    window.errors = [];
    window.listed = () => ${listIn}.name ?? "";
    window.client = connect({ ...${JSON.stringify(settings)}, token: async () => (await fetch("/token")).text() });
    client.on("error", (error) => errors.push(error.code));
    window.subscription = client.subscribe({ start: "oldest", window: 16 }, async (event) => {
      await window.before?.(event);
      ${listIn}.name = listed() + " " + event.channel + "#" + event.seq;
    });
  </script>`;
}

export const entriesOf = (user, seqs) => seqs.map((seq) => `user:${user}#${seq}`);

export async function pageLists(page, expected) {
  const listed = async () => (await page.evaluate(() => window.listed())).split(" ").slice(1);
  await until(async () => (await listed()).length >= expected.length).catch(() => {});
  assert.deepEqual(await listed(), expected);
}

/** Waits until the page's client has this value as its `state`, `transport` or `user`. */
export const clientHas = (page, name, value) =>
  until(async () => (await page.evaluate((key) => window.client[key], name)) === value, { what: `${name} to be ${value}` });

/** Bundles an app's source as its own build would, with React in development mode. */
export async function bundleApp(contents, loader = "jsx") {
  const { outputFiles } = await build({
    stdin: { contents, loader, resolveDir: join(REPO_ROOT, "tests") },
    bundle: true,
    format: "esm",
    jsx: "automatic",
    define: { "process.env.NODE_ENV": '"development"' },
    write: false,
  });
  return outputFiles[0].text;
}
