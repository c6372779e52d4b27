// The channels in the log, by name.

import { field, h, heading, lookupLink } from "./dom.js";
import { count } from "./format.js";
import { Listing, PAGE_SIZE } from "./listing.js";

/** @import { Admin } from "./admin.js" */
/** @import { View } from "./main.js" */

/** @param {Admin} admin @returns {View} */
export function channels(admin) {
  const prefix = h("input", { type: "search", placeholder: "user:", oninput: () => listing.restart() });
  const listing = new Listing({
    load: (after) => admin.channels({ prefix: prefix.value, after, limit: PAGE_SIZE + 1 }),
    key: ({ channel }) => channel,
    empty: () =>
      prefix.value
        ? "No channel's name starts with that."
        : "No channels yet. The first event on a channel creates it.",
    columns: [
      { title: "Channel", cell: ({ channel }) => lookupLink(channel, { channel }) },
      { title: "Newest seq", className: "number", cell: ({ head }) => count(head) },
      {
        title: "Oldest retained",
        className: "number",
        cell: ({ oldest }) => (oldest === null ? "none" : count(oldest)),
      },
      { title: "Subscribers on this node", className: "number", cell: ({ subscribers }) => count(subscribers) },
    ],
  });
  const top = heading("Channels", "Open one to see its newest events.", field("Name starts with", prefix));
  return { root: h("div", { className: "stack" }, top, listing.root), refresh: () => listing.refresh() };
}
