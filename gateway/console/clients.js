// Who is connected, on every node, and how far each subscription has got.

import { code, field, fill, h, heading, hint, lookupLink, notice, pill } from "./dom.js";
import { count, time } from "./format.js";
import { Listing, PAGE_SIZE } from "./listing.js";

/** @import { Admin, Client } from "./admin.js" */
/** @import { View } from "./main.js" */

const SUBSCRIPTIONS_SHOWN = 8;
const byName = new Intl.Collator("en", { numeric: true });

/** @param {Client} client */
function positions({ user, subscriptions }) {
  if (subscriptions.length === 0) return hint("none");
  const lines = subscriptions
    .slice(0, SUBSCRIPTIONS_SHOWN)
    .map(({ channel, sent, acked }) =>
      h(
        "li",
        {},
        lookupLink(channel, { channel, user: user ?? "" }),
        h("span", { className: "hint" }, `sent ${count(sent)}, acked ${count(acked)}`),
        sent > acked && pill("warn", `${count(sent - acked)} unacked`),
      ),
    );
  const rest = subscriptions.length - lines.length;
  return h(
    "ul",
    { className: "positions" },
    ...lines,
    rest > 0 && h("li", { className: "hint" }, `and ${count(rest)} more`),
  );
}

/** @param {Admin} admin @returns {View} */
export function clients(admin) {
  const user = h("input", { type: "search", placeholder: "42", oninput: () => listing.restart() });
  const caveat = h("div");
  const listing = new Listing({
    async load() {
      const answer = await admin.clients({ user: user.value.trim(), limit: PAGE_SIZE });
      const partial =
        "This list is not complete: there are more clients, or a node did not answer. Name a user to narrow it.";
      fill(caveat, !answer.complete && notice("info", partial));
      answer.clients.sort((a, b) => byName.compare(`${a.user} ${a.clientId}`, `${b.user} ${b.clientId}`));
      // Duplicated tabs share a client id, so only the place in the list tells two rows apart.
      return answer.clients.map((client, place) => ({ ...client, place }));
    },
    key: ({ place }) => String(place),
    empty: () => (user.value ? "That user is not connected." : "Nobody is connected."),
    columns: [
      { title: "User", cell: ({ user }) => (user === null ? pill("plain", "API key") : lookupLink(user, { user })) },
      { title: "Client", cell: ({ clientId }) => code(clientId) },
      { title: "Node", cell: ({ node }) => node },
      { title: "Transport", cell: ({ transport }) => (transport === "ws" ? "WebSocket" : "SSE") },
      { title: "Connected", cell: ({ connectedAt }) => time(connectedAt) },
      { title: "Subscriptions", cell: positions },
    ],
  });
  const top = heading("Clients", "Open sockets and event streams on all nodes.", field("User", user));
  return { root: h("div", { className: "stack" }, top, caveat, listing.root), refresh: () => listing.refresh() };
}
