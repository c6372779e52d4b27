// Answers "did user 42 get it?" from the log, the receipt, the read state and the user's open connections.

import { messageOf, statusOf } from "./admin.js";
import { card, code, field, fill, h, heading, hint, lookupLink, notice, pill } from "./dom.js";
import { count, time } from "./format.js";
import { Listing, PAGE_SIZE } from "./listing.js";

/** @import { Admin, FoundEvent } from "./admin.js" */
/** @import { Child, Tone } from "./dom.js" */
/** @import { View } from "./main.js" */
/** @typedef {{ user: string, channel: string, id: string }} Question */

/** @param {Tone} tone @param {string} verdict @param {Child[]} detail */
const finding = (tone, verdict, ...detail) => h("li", {}, pill(tone, verdict), h("span", {}, ...detail));

/** @param {FoundEvent} found */
function stored({ channel, seq, event }) {
  const place = `seq ${count(seq)} of ${channel}`;
  return event
    ? finding("good", "Stored", `It is ${place}, since ${time(event.createdAt)}.`)
    : finding("warn", "Removed", `It was ${place}. Retention or erasure has removed it.`);
}

/** @param {FoundEvent} found */
function receipt(found) {
  switch (found.receipt) {
    case "acked":
      return finding("good", "Acked", "A client acked or read it before its deadline.");
    case "pending":
      return finding("warn", "Pending", "Nobody has acked or read it, and its deadline has not come.");
    case "escalated":
      return finding("bad", "Escalated", "Nobody acked or read it in time, so it went to the webhook.");
    default:
      return finding(
        "plain",
        "No receipt",
        "Only an event with ",
        code("ackWithin"),
        " has a lasting record of its ack.",
      );
  }
}

/** Read state is shown to a user alone, so it is asked for with a short-lived token of theirs. @param {Admin} admin @param {string} user @param {FoundEvent} found */
async function readState(admin, user, { channel, seq }) {
  try {
    const token = await admin.token({ user, channels: [channel], ttl: 60 });
    const [event] = await admin.notifications({ channel, since: seq - 1, limit: 1, hints: "true" }, token);
    return event?.seq === seq && event.readAt
      ? finding("good", "Read", `User ${user} read it on ${time(event.readAt)}.`)
      : finding("plain", "Unread", `User ${user} has not marked it as read.`);
  } catch (error) {
    return finding("plain", "Not known", `The read state cannot be shown: ${messageOf(error)}`);
  }
}

/** @param {Admin} admin @param {string} user @param {FoundEvent} found */
async function devices(admin, user, { channel, seq }) {
  const { clients, complete } = await admin.clients({ user });
  const findings = clients.map(({ clientId, subscriptions }) => {
    const position = subscriptions.find((subscription) => subscription.channel === channel);
    const says = (/** @type {string} */ text) => ["Client ", code(clientId), ` is connected ${text}.`];
    if (!position) return finding("plain", "Elsewhere", ...says("but not subscribed to this channel"));
    if (position.acked >= seq)
      return finding("good", "Caught up", ...says(`and its acked position is seq ${count(position.acked)}`));
    if (position.sent >= seq) return finding("warn", "Sent", ...says("and was sent it, but has not acked it"));
    return finding("warn", "Behind", ...says(`and has been sent events up to seq ${count(position.sent)}`));
  });
  if (!complete) return [...findings, finding("plain", "Not known", "Some connections could not be listed.")];
  return findings.length > 0 ? findings : [finding("plain", "Offline", `User ${user} has no open connection now.`)];
}

/** @param {Admin} admin @param {Question} question */
async function report(admin, { user, channel, id }) {
  let found;
  try {
    found = await admin.event(channel, id);
  } catch (error) {
    if (statusOf(error) !== 404) throw error;
    const advice = "It was never published, is still in an outbox or among the dead letters, or has expired.";
    return notice("warn", "Channel ", code(channel), " has no event with the id ", code(id), `. ${advice}`);
  }
  const [read, connected] = await Promise.all([
    user && found.event ? readState(admin, user, found) : null,
    user ? devices(admin, user, found) : [],
  ]);
  return h(
    "div",
    { className: "two-up" },
    card(
      user ? `Did user ${user} get it?` : "What became of it",
      h("ul", { className: "findings" }, stored(found), receipt(found), read, ...connected),
      !user && hint("Name a user to see their read state and their connections."),
    ),
    found.event && card("The event", h("pre", { tabIndex: 0 }, JSON.stringify(found.event, null, 2))),
  );
}

/** @param {Admin} admin @param {Question} question */
async function newestEvents(admin, { user, channel }) {
  const listing = new Listing({
    load: (before) => admin.notifications({ channel, order: "desc", before, hints: "true", limit: PAGE_SIZE + 1 }),
    key: ({ seq }) => String(seq),
    empty: () => `Channel ${channel} holds no events.`,
    columns: [
      { title: "Seq", cell: ({ seq }) => count(seq) },
      { title: "Id", cell: ({ id }) => lookupLink(id, { user, channel, id }) },
      { title: "Type", cell: ({ type }) => code(type) },
      { title: "Stored", cell: ({ createdAt }) => time(createdAt) },
    ],
  });
  await listing.refresh();
  return listing.root;
}

/** @param {Admin} admin @returns {View} */
export function lookup(admin) {
  const inputs = {
    user: h("input", { name: "user", placeholder: "42" }),
    channel: h("input", { name: "channel", placeholder: "the user's own" }),
    id: h("input", { name: "id", placeholder: "empty lists the newest" }),
  };
  const answer = h("div", { ariaLive: "polite" });
  let newestQuestion = 0;

  async function ask() {
    const asked = ++newestQuestion;
    const [typedUser, typedChannel] = [inputs.user.value.trim(), inputs.channel.value.trim()];
    const channel = typedChannel || `user:${typedUser}`;
    const question = { channel, user: typedUser || (/^user:(.+)/.exec(channel)?.[1] ?? ""), id: inputs.id.value };
    if (!typedUser && !typedChannel)
      return fill(answer, h("p", { className: "card empty" }, "Name a user or a channel."));
    const result = await (question.id ? report : newestEvents)(admin, question).catch((error) =>
      notice("bad", messageOf(error)),
    );
    if (asked === newestQuestion) answer.replaceChildren(result);
  }

  const form = h(
    "form",
    { className: "card inline-form" },
    field("User", inputs.user),
    field("Channel", inputs.channel),
    field("Event id", inputs.id),
    h("button", { className: "primary" }, "Look up"),
  );
  form.onsubmit = (event) => {
    event.preventDefault();
    const given = Object.entries(inputs).flatMap(([name, { value }]) => (value ? [[name, value]] : []));
    history.pushState(null, "", `#lookup?${new URLSearchParams(given)}`);
    void ask();
  };

  return {
    root: h(
      "div",
      { className: "stack" },
      heading("Look-up", "Find an event, and see whether its user got it."),
      form,
      answer,
    ),
    enter(query) {
      for (const [name, input] of Object.entries(inputs)) input.value = query.get(name) ?? "";
      void ask();
    },
  };
}
