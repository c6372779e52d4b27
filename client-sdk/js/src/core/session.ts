/** Who the client is: its current token, the user that the token names, and requests made with it. */

import type { ConnectOptions } from "./api.js";
import { demand, networkFailure } from "./error.js";
import { ANSWER_MS, type Call, baseUrl, call, within } from "./http.js";
import { askForToken, claimsOf } from "./token.js";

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
      const token = await askForToken(source, ANSWER_MS);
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
