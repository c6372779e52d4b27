// Entries that could not be published, and webhook calls that never succeeded.

import { messageOf } from "./admin.js";
import { code, fact, fill, h, heading, hint, notice } from "./dom.js";
import { clipped, time } from "./format.js";
import { Listing, PAGE_SIZE } from "./listing.js";

/** @import { Admin, DeadLetter } from "./admin.js" */
/** @import { View } from "./main.js" */

const FIELD_CHARACTERS = 400;

/** @param {DeadLetter} letter */
function original(letter) {
  const fields = Object.entries(letter.original).flatMap(([name, value]) => {
    if (value === null) return [];
    const text = typeof value === "string" ? value : `base64 ${value.base64}`;
    return [fact(name, code(clipped(text, FIELD_CHARACTERS)))];
  });
  return h("dl", { className: "original" }, ...fields);
}

/** @param {Admin} admin @returns {View} */
export function deadLetters(admin) {
  const outcome = h("div", { role: "status" });

  /** @param {DeadLetter["id"]} id */
  async function retry(id) {
    const { channel, seq, duplicate } = await admin.retryDeadLetter(id);
    if (channel === undefined) return `Dead letter ${id} was handed to the webhook again.`;
    return `Dead letter ${id} ${duplicate ? "had already been" : "was"} published as seq ${seq} of ${channel}.`;
  }

  /** @param {DeadLetter["id"]} id */
  async function remove(id) {
    if (!confirm(`Delete dead letter ${id}? This cannot be undone.`)) return undefined;
    await admin.deleteDeadLetter(id);
    return `Dead letter ${id} was deleted.`;
  }

  /** @param {string} label @param {DeadLetter["id"]} id @param {typeof remove} perform */
  function action(label, id, perform) {
    const button = h("button", { type: "button", className: perform === remove ? "danger" : "" }, label);
    button.onclick = async () => {
      button.disabled = true;
      try {
        const done = await perform(id);
        fill(outcome, done && notice("good", done));
      } catch (error) {
        fill(outcome, notice("bad", `${label} of dead letter ${id} failed: ${messageOf(error)}`));
      }
      button.disabled = false;
      outcome.scrollIntoView({ block: "nearest" });
      await listing.refresh();
    };
    return button;
  }

  const listing = new Listing({
    load: (after) => admin.deadLetters({ after, limit: PAGE_SIZE + 1 }),
    key: ({ id }) => String(id),
    empty: () => "No dead letters.",
    columns: [
      {
        title: "Source",
        cell: ({ id, source, createdAt }) => h("div", {}, code(source), hint(`No. ${id}, ${time(createdAt)}`)),
      },
      {
        title: "Reason",
        className: "prose",
        cell: ({ reason }) =>
          h("span", {}, ...reason.split(/`([^`]+)`/).map((part, index) => (index % 2 ? code(part) : part))),
      },
      { title: "Original", className: "prose", cell: original },
      {
        title: "Actions",
        className: "number",
        cell: ({ id }) => h("div", { className: "actions" }, action("Retry", id, retry), action("Delete", id, remove)),
      },
    ],
  });
  const top = heading(
    "Dead letters",
    "Entries that were refused, and webhook calls that ran out of retries. Fix the cause, then retry.",
  );
  return { root: h("div", { className: "stack" }, top, outcome, listing.root), refresh: () => listing.refresh() };
}
