// <seqgate-inbox> from its one-file bundle, on a plain page with a strict content security policy.
import assert from "node:assert/strict";
import { scenario, shared, startGateway, token, unique, until } from "../support/index.js";
import { newDevice, openTab, startSite } from "./pages.js";

const common = shared(() => startGateway());

async function setUp() {
  const [gateway, user] = [await common(), unique("u")];
  const html = `<seqgate-inbox url="${gateway.url}" token="${await token(user)}"></seqgate-inbox>
    <p><a href="#after">After</a></p><script type="module" src="/dist/seqgate-inbox.js"></script>`;
  const policy = `default-src 'self'; connect-src ${gateway.url} ws://127.0.0.1:${gateway.port}; require-trusted-types-for 'script'`;
  const site = await startSite(user, html, { headers: { "content-security-policy": policy } });
  const channel = `user:${user}`;
  const notify = (...titles) => gateway.publish(titles.map((title) => ({ channel, type: "note", payload: { title } })));
  return { gateway, site, channel, notify };
}

async function badgeShows(page, count) {
  await page.getByRole("button", { name: count ? `Notifications, ${count} unread` : "Notifications", exact: true }).waitFor();
  const badge = page.locator("[part=badge]");
  assert.equal((await badge.isVisible()) ? await badge.textContent() : "0", count > 99 ? "99+" : String(count));
}

const bellOf = (page) => page.locator("[part=bell]");
const itemOf = (page, title) => page.locator("[part=item]").filter({ has: page.getByText(title, { exact: true }) });
const hasFocus = (locator) => until(() => locator.evaluate((node) => node.matches(":focus")), { what: `focus on ${locator}` });

scenario("two devices keep the same badge while one goes offline and returns", async () => {
  const { site, notify } = await setUp();
  const away = await newDevice();
  const [laptop, phone] = [await openTab(await newDevice(), site), await openTab(away, site)];
  const bothShow = (count) => Promise.all([badgeShows(laptop, count), badgeShows(phone, count)]);
  await notify("one", "two", "three");
  await bothShow(3);
  await bellOf(laptop).click();
  await itemOf(laptop, "one").click();
  await bothShow(2);

  await away.setOffline(true);
  await notify("four", "five", "six");
  await itemOf(laptop, "two").click();
  await itemOf(laptop, "five").click();
  await badgeShows(laptop, 3);
  await badgeShows(phone, 2);

  await away.setOffline(false);
  await bothShow(3);
  await bellOf(phone).click();
  const unreadTitles = (page) => page.locator(".unread .title").allTextContents();
  await until(async () => (await unreadTitles(phone)).join() === "six,four,three");
  await phone.getByRole("button", { name: "Mark all as read" }).click();
  await bothShow(0);
  assert.deepEqual(await unreadTitles(laptop), []);
});

scenario("everything can be done by keyboard, and news does not move the focus", async () => {
  const { site, notify } = await setUp();
  await notify(...Array.from({ length: 22 }, (_, index) => `note ${index + 1}`));
  const page = await openTab(await newDevice(), site);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  const dialog = page.getByRole("dialog", { name: "Notifications" });
  await badgeShows(page, 22);

  await press("Tab", "Enter");
  await hasFocus(dialog);
  assert.equal(await bellOf(page).getAttribute("aria-expanded"), "true");
  await press("ArrowDown", "ArrowDown", "Enter");
  await badgeShows(page, 21);
  await notify("late");
  await badgeShows(page, 22);
  await hasFocus(page.getByRole("button", { name: /^note 21/ }));
  assert.equal(await page.getByRole("status").textContent(), "Notifications, 22 unread");

  await press("Tab");
  await hasFocus(page.getByRole("button", { name: "Mark as unread" }));
  await press("Space");
  await badgeShows(page, 23);
  await page.getByRole("button", { name: /^Unread note 21/ }).waitFor();

  await press("End", "Tab", "Tab", "Enter");
  await hasFocus(itemOf(page, "note 2"));
  await press("Home", "Shift+Tab", "Enter");
  await badgeShows(page, 0);
  await press("Escape");
  await hasFocus(bellOf(page));
  assert.equal(await dialog.isVisible(), false);

  await press("Space", "End", "Tab", "Tab");
  await hasFocus(page.getByRole("link", { name: "After" }));
  assert.equal(await dialog.isVisible(), false);
});

scenario("types and payloads are shown as text, and stay inside a narrow screen", async () => {
  const { gateway, site, channel } = await setUp();
  const markup = `<img src="x" onerror="document.title='run'"><b>bold</b>`;
  const payloads = [{ title: markup, body: markup }, markup, { [markup]: [markup] }, null, { title: "w".repeat(5000) }];
  await gateway.fill(channel, 100);
  await gateway.publish(payloads.map((payload) => ({ channel, type: "<i>type</i>", payload })));
  const page = await openTab(await newDevice({ viewport: { width: 320, height: 600 } }), site);
  await badgeShows(page, 105);
  await bellOf(page).click();

  const titles = await page.locator(".title").allTextContents();
  assert.deepEqual(titles.slice(1, 5), ["<i>type</i>", "<i>type</i>", "<i>type</i>", markup]);
  assert.equal(await page.getByText(markup, { exact: true }).count(), 3);
  assert.equal(await page.locator("seqgate-inbox").locator("img, b, i").count(), 0);
  const { x, width } = await page.getByRole("dialog").boundingBox();
  assert.ok(x >= 0 && x + width <= 320, `the panel spans ${x} to ${x + width}`);
});

scenario("the page sets its colours and words, and removing it closes its connection", async () => {
  const { site, notify } = await setUp();
  await notify("one");
  const page = await openTab(await newDevice(), site);
  await badgeShows(page, 1);
  await page.locator("seqgate-inbox").evaluate((inbox) => {
    document.body.style.setProperty("--seqgate-badge", "rgb(1, 2, 3)");
    inbox.labels = { heading: "Meldungen", unreadCount: (count) => `${count} neu` };
  });
  await page.getByRole("button", { name: "Meldungen, 1 neu" }).waitFor();
  assert.equal(await page.locator("[part=badge]").evaluate((node) => getComputedStyle(node).backgroundColor), "rgb(1, 2, 3)");

  await until(() => page.sockets[0].sent.length > 0);
  await page.locator("seqgate-inbox").evaluate((inbox) => inbox.remove());
  await until(() => page.sockets.every((socket) => socket.isClosed()));
});
