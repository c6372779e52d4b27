/** Getting a token from the app, and reading whom it names. */

import type { TokenSource } from "./api.js";
import { demand, failure } from "./error.js";
import { within } from "./http.js";

export const askForToken = (source: TokenSource, ms: number) =>
  within(ms, async () => {
    const given = typeof source === "function" ? await source() : source;
    demand(given && typeof given === "string", "token must be a string");
    return given.trim();
  }).catch((cause: unknown) => {
    throw failure("token_failed", "the app gave no token", cause);
  });

/** Reads a JWT without checking it, which is the gateway's job. An API key has no claims. */
export function claimsOf(token: string): { sub?: string; exp?: number } {
  try {
    const bytes = atob((token.split(".")[1] ?? "").replace(/-/g, "+").replace(/_/g, "/"));
    const text = decodeURIComponent(bytes.replace(/[%\x80-\xff]/g, (byte) => "%" + byte.charCodeAt(0).toString(16)));
    // An integer `sub` is quoted first, or two large ones could round to the same user.
    return { ...(JSON.parse(text.replace(/("sub"\s*:\s*)(-?\d+)/g, '$1"$2"')) as object) };
  } catch {
    return {};
  }
}
