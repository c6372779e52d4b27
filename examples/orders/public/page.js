// The bell needs an address and a way to get a token. The rest of this file is an ordinary order form.

import "seqgate/element";

/**
 * @typedef {object} Shop
 * @property {string} gatewayUrl
 * @property {{ sku: string, name: string, cents: number, stock: number }[]} products
 * @property {{ id: number, name: string, state: string }[]} orders
 * @property {{ subject: string }[]} emails
 */

const REFRESH_MS = 500;

const element = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id));
const bell = /** @type {import("seqgate/element").SeqgateInbox} */ (document.querySelector("seqgate-inbox"));
const away = /** @type {HTMLInputElement} */ (element("away"));
const form = /** @type {HTMLFormElement} */ (element("order"));

/** @param {string} path @param {RequestInit} [init] */
async function api(path, init) {
  const response = await fetch(`/api/${path}`, init);
  if (!response.ok) throw new Error(`the shop answered ${response.status}`);
  return response.json();
}

/** @param {string} id @param {string[][]} rows */
function list(id, rows) {
  const span = (/** @type {string} */ textContent) => Object.assign(document.createElement("span"), { textContent });
  const items = rows.map((texts) => {
    const item = document.createElement("li");
    item.append(...texts.map(span));
    return item;
  });
  if (element(id).textContent !== rows.flat().join("")) element(id).replaceChildren(...items);
}

/** @type {Shop} */
const { gatewayUrl, products } = await api("shop");

bell.token = async () => (await api("token", { method: "POST" })).token;
// With no address the bell is disconnected, as if the tab were closed.
away.onchange = () => (away.checked ? bell.removeAttribute("url") : bell.setAttribute("url", gatewayUrl));
away.checked = false;
bell.setAttribute("url", gatewayUrl);

element("products").append(
  ...products.map(
    ({ sku, name, cents, stock }) =>
      new Option(`${name}, $${(cents / 100).toFixed(2)}${stock ? "" : " (sold out)"}`, sku),
  ),
);

form.addEventListener("submit", (event) => {
  event.preventDefault();
  const body = new URLSearchParams([...new FormData(form)].map(([name, value]) => [name, String(value)]));
  api("orders", { method: "POST", body }).catch((error) => alert(`Ordering failed: ${error.message}`));
});

// These lists show the shop's own tables, which must stay in view while the customer is "away", so they are polled.
async function refresh() {
  try {
    /** @type {Shop} */
    const { orders, emails } = await api("shop");
    list(
      "orders",
      orders.map(({ id, name, state }) => [`${id} · ${name}`, state]),
    );
    list(
      "emails",
      emails.map(({ subject }) => [subject]),
    );
    element("problem").hidden = true;
  } catch {
    element("problem").hidden = false;
  }
  setTimeout(refresh, REFRESH_MS);
}
void refresh();
