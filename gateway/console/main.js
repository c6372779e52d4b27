// Signs in, switches between the views, and keeps the alerts and the open view up to date.

import { Admin, messageOf, statusOf } from "./admin.js";
import { channels } from "./channels.js";
import { clients } from "./clients.js";
import { deadLetters } from "./dead-letters.js";
import { fill, h, notice, pill } from "./dom.js";
import { compact, plural } from "./format.js";
import { lookup } from "./lookup.js";
import { overview } from "./overview.js";
import { Playground } from "./playground.js";

/** @import { Stats } from "./admin.js" */
/**
 * @typedef {object} View
 * @property {HTMLElement} root
 * @property {(stats: Stats) => void} [onStats] Called every second, whether or not the view is open.
 * @property {(query: URLSearchParams) => void} [enter] Called when a link opens the view.
 * @property {() => Promise<void>} [refresh] Called on opening, and again and again while the view is open.
 * @property {() => void} [close] Called on signing out.
 */

const STATS_EVERY_MS = 1000;
const VIEW_EVERY_MS = 2000;
const KEY_ITEM = "seqgate.apiKey";
const ALERT_TITLES = new Map([
  ["outbox_stalled", "Outbox stalled"],
  ["dead_letters", "Not delivered"],
  ["stream_lag", "Stream behind"],
  ["store_down", "Database down"],
  ["redis_down", "Redis down"],
]);

const element = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const keyInput = /** @type {HTMLInputElement} */ (element("api-key"));

/** @template T @param {(storage: Storage) => T} use */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    // Where storage is forbidden, the key has to be typed again after a reload.
    return undefined;
  }
}

/** Runs `work` now, and again `pause` ms after each time it ends. @param {number} pause @param {AbortSignal} signal @param {() => Promise<void>} work */
async function repeat(pause, signal, work) {
  while (!signal.aborted) {
    await work();
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

/** @param {unknown} error */
const isRefusedKey = (error) => [401, 403].includes(statusOf(error));

/** @param {Stats} stats */
function showHealth({ alerts, deadLetters, version }) {
  const banners = alerts.map(({ name, message }) =>
    notice(
      name === "dead_letters" ? "warn" : "bad",
      h("b", {}, ALERT_TITLES.get(name) ?? name),
      h("span", {}, message),
    ),
  );
  fill(element("alerts"), ...banners);
  fill(element("health"), alerts.length > 0 ? pill("bad", plural(alerts.length, "alert")) : pill("good", "Healthy"));
  fill(element("about"), `seqgate ${version}`);
  Object.assign(element("dead-letter-count"), { hidden: deadLetters === 0, textContent: compact(deadLetters) });
}

/** @param {unknown} error */
function showOutage(error) {
  fill(
    element("alerts"),
    notice("bad", h("b", {}, "These figures are stale"), h("span", {}, `${messageOf(error)} Trying again.`)),
  );
  fill(element("health"), pill("bad", "Unreachable"));
}

/** @param {boolean} signedIn @param {string} [problem] */
function showChrome(signedIn, problem = "") {
  element("sign-in").hidden = signedIn;
  element("tabs").hidden = element("session").hidden = !signedIn;
  Object.assign(element("sign-in-error"), { hidden: !problem, textContent: problem });
  for (const id of ["alerts", "view"]) element(id).replaceChildren();
  if (!signedIn) keyInput.focus();
}

/** Opens the view that the address names. @param {Map<string, View>} views */
function openView(views) {
  const [, path = "", query] = /^#([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  const name = views.has(path) ? path : "overview";
  const view = /** @type {View} */ (views.get(name));
  for (const tab of element("tabs").querySelectorAll("a")) tab.ariaCurrent = tab.hash === `#${name}` ? "page" : null;
  element("view").replaceChildren(view.root);
  scrollTo(0, 0);
  view.enter?.(new URLSearchParams(query));
  void view.refresh?.();
  return view;
}

/** @param {Admin} admin */
function runSession(admin) {
  const session = new AbortController();
  const { signal } = session;
  const views = new Map(
    /** @type {[string, View][]} */ ([
      ["overview", overview()],
      ["channels", channels(admin)],
      ["clients", clients(admin)],
      ["lookup", lookup(admin)],
      ["dead-letters", deadLetters(admin)],
      ["playground", new Playground(admin)],
    ]),
  );
  const signOut = (/** @type {string} */ problem) => {
    session.abort();
    withStorage((storage) => storage.removeItem(KEY_ITEM));
    for (const view of views.values()) view.close?.();
    showChrome(false, problem);
  };

  showChrome(true);
  let open = openView(views);
  addEventListener("hashchange", () => (open = openView(views)), { signal });
  element("sign-out").addEventListener("click", () => signOut(""), { signal });
  void repeat(VIEW_EVERY_MS, signal, async () => (document.hidden ? undefined : open.refresh?.()));
  void repeat(STATS_EVERY_MS, signal, async () => {
    try {
      const stats = await admin.stats();
      if (signal.aborted) return;
      showHealth(stats);
      for (const view of views.values()) view.onStats?.(stats);
    } catch (error) {
      if (signal.aborted) return;
      if (isRefusedKey(error)) signOut("The gateway no longer accepts that key.");
      else showOutage(error);
    }
  });
}

element("sign-in").addEventListener("submit", async (event) => {
  event.preventDefault();
  const admin = new Admin(keyInput.value.trim());
  const problem = await admin.stats().then(
    () => "",
    (error) => (isRefusedKey(error) ? "That is not an API key of this gateway." : messageOf(error)),
  );
  // The form may have been sent twice.
  if (element("sign-in").hidden) return;
  if (problem) return showChrome(false, problem);
  keyInput.value = "";
  withStorage((storage) => storage.setItem(KEY_ITEM, admin.key));
  runSession(admin);
});

const savedKey = withStorage((storage) => storage.getItem(KEY_ITEM));
if (savedKey) runSession(new Admin(savedKey));
else showChrome(false);
