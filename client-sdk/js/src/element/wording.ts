/** The element's words: its own labels, and what it says about an event. */

import type { InboxItem } from "../inbox/index.js";

export interface ItemText {
  title: string;
  body?: string | undefined;
}

export const LABELS = {
  heading: "Notifications",
  unreadCount: (count: number) => `${count} unread`,
  unread: "Unread",
  markRead: "Mark as read",
  markUnread: "Mark as unread",
  markAllRead: "Mark all as read",
  loadMore: "Show older",
  loading: "Loading…",
  empty: "No notifications yet",
  failed: "Notifications could not be updated.",
};

export type Labels = typeof LABELS;

const MAX_TEXT = 300;

const asText = (value: unknown) =>
  typeof value === "string" ? value : JSON.stringify(value, (_, part) => (typeof part === "bigint" ? `${part}` : part));

/** Uses the payload's `title` and its `body` or `message`; failing those, the type and the fields. */
export function describe({ type, payload }: InboxItem): ItemText {
  if (payload === null || payload === undefined) return { title: type };
  if (typeof payload !== "object" || Array.isArray(payload)) {
    return { title: type, body: asText(payload).slice(0, MAX_TEXT) };
  }
  const { title, body, message } = payload as Record<string, unknown>;
  const said = [body, message].find((text) => typeof text === "string");
  if (typeof title === "string") return { title: title.slice(0, MAX_TEXT), body: said?.slice(0, MAX_TEXT) };
  const fields = Object.entries(payload).map(([name, value]) => `${name}: ${asText(value)}`);
  return { title: type, body: (said ?? fields.join(" · ")).slice(0, MAX_TEXT) };
}

export function when(createdAt: string, language: string | undefined): string {
  const time = new Date(createdAt);
  const today = time.toDateString() === new Date().toDateString();
  const style = today ? ({ timeStyle: "short" } as const) : ({ dateStyle: "medium", timeStyle: "short" } as const);
  try {
    return time.toLocaleString(language, style);
  } catch {
    // The page's `lang` is not a language tag.
    return time.toLocaleString(undefined, style);
  }
}
