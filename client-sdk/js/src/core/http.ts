/** One authenticated HTTP request, and the reading of a refusal. The publisher uses it too. */

import { SeqgateError, demand } from "./error.js";

/** How long an answer may take that involves a database or the app's own server. */
export const ANSWER_MS = 20_000;

export interface Call {
  method?: string;
  body?: string | undefined;
  signal?: AbortSignal;
  keepalive?: boolean;
}

/** Checks the gateway's address, and gives it one spelling because saved positions are keyed by it. */
export function baseUrl(url: unknown): string {
  demand(typeof url === "string" && /^(http|ws)s?:\/\/[^?#]+$/.test(url), "url must be like https://push.example.com");
  return url.replace(/^ws/, "http").replace(/\/+$/, "");
}

/** Leaves out the fields that are absent or false. React Native has no whole `URLSearchParams`. */
export const query = (fields: Record<string, string | number | boolean | undefined>) =>
  "?" +
  Object.entries(fields)
    .flatMap(([name, value]) => (value === undefined || value === false ? [] : `${name}=${encodeURIComponent(value)}`))
    .join("&");

export async function call(send: typeof fetch | undefined, url: string, token: string, init: Call): Promise<Response> {
  // `fetch` would quote a malformed header, secret and all, in its error.
  demand(/^[ -~]+$/.test(token), "the token must be printable ASCII on one line");
  const response = await (send ?? fetch)(url, {
    method: init.body ? "POST" : "GET",
    headers: { authorization: `Bearer ${token}`, ...(init.body && { "content-type": "application/json" }) },
    ...(init as RequestInit),
  });
  if (response.ok) return response;

  const { status } = response;
  const problem = (await response.json().catch(() => null)) as {
    code?: string;
    detail?: string;
    retryable?: boolean;
  } | null;
  const after = response.headers.get("retry-after") ?? "";
  const retryAfter = Math.max(0, Number(after) || (Date.parse(after) - Date.now()) / 1000 || 0);
  // An answer without a code is a proxy's, not the gateway's.
  throw new SeqgateError(
    problem?.code ?? "network",
    problem?.detail ?? `the server answered with status ${status}`,
    problem?.retryable ?? (status >= 500 || status === 408 || status === 429),
    { status, retryAfter },
  );
}

/** Gives `work` a signal that aborts after `ms`. */
export async function within<T>(ms: number, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const stop = new AbortController();
  let timer: ReturnType<typeof setTimeout> | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => {
      reject(new SeqgateError("timeout", `no answer within ${ms} ms`));
      stop.abort();
    }, ms);
  });
  try {
    return await Promise.race([work(stop.signal), late]);
  } finally {
    clearTimeout(timer);
  }
}
