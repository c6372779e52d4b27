/** Who the client is: its current token, the user that the token names, and requests made with it. */

import type { ConnectOptions } from "./api.js";
import { demand, failure, networkFailure } from "./error.js";
import { type Call, baseUrl, call, within } from "./http.js";

/** How long an answer may take that involves a database or the app's own server. */
export const ANSWER_MS = 20_000;

export interface Session {
  readonly options: ConnectOptions;
  readonly url: string;
  readonly clientId: string;
  token: string;
  user: string | null | undefined;
  /** When the token expires, in milliseconds since the epoch. */
  expires: number;
  /** Asks the app for a token. */
  renew(): Promise<void>;
  call(path: string, init: Call): Promise<Response>;
  parse<T>(text: string): T;
  request<T>(path: string, body?: unknown): Promise<T>;
}

/** Reads a JWT without checking it, which is the gateway's job. An API key has no claims. */
function claimsOf(token: string): { sub?: string; exp?: number } {
  try {
    const bytes = atob((token.split(".")[1] ?? "").replace(/-/g, "+").replace(/_/g, "/"));
    const text = decodeURIComponent(bytes.replace(/[%\x80-\xff]/g, (byte) => "%" + byte.charCodeAt(0).toString(16)));
    // An integer `sub` is quoted first, or two large ones could round to the same user.
    return { ...(JSON.parse(text.replace(/("sub"\s*:\s*)(-?\d+)/g, '$1"$2"')) as object) };
  } catch {
    return {};
  }
}

export function createSession(options: ConnectOptions, clientId: string, userChanged: (first: boolean) => void) {
  const source = options.token;
  demand(source, "token must be a string, or a function that returns one");
  let asked = 0;
  let answered = 0;

  const session: Session = {
    options,
    url: baseUrl(options.url),
    clientId,
    token: "",
    user: undefined,
    expires: Infinity,

    async renew() {
      const turn = ++asked;
      const token = await within(ANSWER_MS, async () => {
        const given = typeof source === "function" ? await source() : source;
        demand(given && typeof given === "string", "token must be a string");
        return given.trim();
      }).catch((cause: unknown) => {
        throw failure("token_failed", "the app gave no token", cause);
      });
      // A slow answer must not bring back the user from before a sign-in.
      if (turn < answered) return;
      answered = turn;

      const { sub = null, exp = Infinity } = claimsOf(token);
      const before = session.user;
      session.token = token;
      session.expires = exp * 1000;
      session.user = sub;
      if (sub !== before) userChanged(before === undefined);
    },

    call: (path, init) => call(options.fetch, session.url + path, session.token, init),

    parse: <T>(text: string) => (options.parse ?? JSON.parse)(text) as T,

    async request<T>(path: string, body?: unknown) {
      demand(path.startsWith("/"), "path must start with /");
      const user = session.user;
      if (!session.token || session.expires <= Date.now()) await session.renew();
      demand(user === undefined || user === session.user, "the request was made for another user");
      return within(ANSWER_MS, async (signal) => {
        const text = await (await session.call(path, { body: JSON.stringify(body), signal })).text();
        return session.parse<T>(text || "null");
      }).catch((cause: unknown) => {
        throw networkFailure(cause);
      });
    },
  };
  return session;
}
