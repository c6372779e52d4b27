/** Three ways to make an event's id. The Rust SDK makes the same ids. */

import { demand } from "../core/error.js";

const hex = (bytes: Uint8Array) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

/** RFC 8785. JavaScript's own numbers, escapes and string order are the ones that it prescribes. */
function canonical(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(canonical).join(",")}]`;
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const members = Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1));
  return `{${members.map(([name, member]) => `${JSON.stringify(name)}:${canonical(member)}`).join(",")}}`;
}

/**
 * Every call is a new event; only retries of it are duplicates. It is the time and 80 random bits, since ids that
 * rise are cheaper to store.
 */
export function randomId(): string {
  return Date.now().toString(16).padStart(12, "0") + hex(crypto.getRandomValues(new Uint8Array(10)));
}

/** Events with the same channel, type and payload are one event, whatever the order of their keys. */
export async function contentId(channel: string, type: string, payload: unknown = null): Promise<string> {
  // Through JSON first, so that the id covers what is published: dates as text, no `undefined`.
  const text = canonical(JSON.parse(JSON.stringify([channel, type, payload])));
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(text));
  return hex(new Uint8Array(digest, 0, 16));
}

/** One event for `key` in each window of `seconds`. Windows are aligned to the Unix epoch. */
export function windowId(key: string, seconds: number, at: Date = new Date()): string {
  demand(Number.isSafeInteger(seconds) && seconds > 0, "the window must be a whole number of seconds, 1 or more");
  demand(at instanceof Date && at.getTime() >= 0, "the time must be a Date in 1970 or later");
  return `${key}@${Math.floor(at.getTime() / 1000 / seconds) * seconds}`;
}
