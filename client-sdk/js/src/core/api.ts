/** The types that an app programs against. */

import type { SeqgateError } from "./error.js";

/** Maps each event type to its payload, so that checking `event.type` narrows `event.payload`. */
export type Payloads = Record<string, unknown>;

export type SeqgateEvent<Events = Payloads> = {
  [Type in keyof Events & string]: {
    channel: string;
    seq: number;
    mark: string;
    id: string;
    type: Type;
    createdAt: string;
    entityId?: string;
    payload: Events[Type];
  };
}[keyof Events & string];

/** An event of a subscription with `hints`: it says what changed, and has no payload. */
export type Hint<Events = Payloads> = Omit<SeqgateEvent<Events>, "payload">;

/** A place in a channel. `mark` tells this history from that of a restored database. */
export interface Position {
  seq: number;
  mark?: string | undefined;
}

/** Retention has removed the events `from` to `to`, both included. */
export interface Gap {
  channel: string;
  from: number;
  to: number;
}

export interface Snapshot {
  channel: string;
  asOf: number;
  mark?: string | undefined;
  payload: unknown;
}

/** The user has marked events read or unread. `unread` counts up to `head`. */
export interface ReadChange {
  channel: string;
  read: boolean;
  seqs?: number[];
  upTo?: number;
  readAt?: string | null;
  unread: number;
  head: number;
  version: number;
}

export type TransportName = "websocket" | "sse" | "poll";
export type ConnectionState = "connecting" | "connected" | "reconnecting" | "unauthorized" | "closed";

/** The shape of `localStorage` and of React Native's `AsyncStorage`. */
export interface PositionStorage {
  getItem(key: string): string | null | undefined | Promise<string | null | undefined>;
  setItem(key: string, value: string): unknown;
}

/** The nth wait is a random time up to `min` × 2ⁿ milliseconds, and at most `max`. */
export interface Backoff {
  min?: number;
  max?: number;
}

export type TokenSource = string | (() => string | Promise<string>);

export interface ConnectOptions {
  /** The gateway's address, such as `https://push.example.com`. */
  url: string;
  /** A function is called before each attempt to connect, and before the token expires. */
  token: TokenSource;
  /** Where positions are saved. The default is the browser's storage; `null` keeps them in memory. */
  storage?: PositionStorage | null;
  /** Names this tab or app instance to the gateway. The default is random. */
  clientId?: string;
  /** The transports to try, best first. */
  transports?: TransportName[];
  /** For reconnecting and for retrying a handler. The default is 500 to 15,000 ms. */
  backoff?: Backoff;
  /** Milliseconds that a transport gets to open before the next is tried. The default is 5,000. */
  timeout?: number;
  /** Replaces `JSON.parse`, for payloads whose numbers do not fit a double. */
  parse?: (text: string) => unknown;
  /** A WebSocket class, such as that of the `ws` package, where there is no global one. */
  WebSocket?: new (url: string) => unknown;
  fetch?: typeof fetch;
}

export interface SubscribeOptions {
  /** The default is the token's own channel. */
  channel?: string;
  /** Deliver what follows this seq, whatever is saved. The default is the saved position. */
  lastSeq?: number;
  lastMark?: string | undefined;
  /** Where to begin when there is no position at all. The default is `"latest"`. */
  start?: "oldest" | "latest";
  /** Gives this subscription a saved position of its own, or with `false` none. */
  saveAs?: string | false;
  /** The most events that may wait for the handler. The default is 256. */
  window?: number;
  hints?: boolean;
  /** Asks for the channel's snapshot when the subscription is behind it. */
  onSnapshot?: (snapshot: Snapshot) => unknown;
  onGap?: (gap: Gap) => unknown;
  /** The position is not in the log. Discard what came before: delivery starts again. */
  onReset?: (reset: { channel: string }) => unknown;
  /** Called each time that delivery starts or resumes, with the position that it follows. */
  onSubscribed?: (start: Position & { channel: string; head: number }) => void;
  onError?: (error: SeqgateError) => void;
}

export interface Subscription {
  /** The last event that the handler has finished, or where delivery began. */
  readonly position: Position | undefined;
  /** No callback starts after this. */
  unsubscribe(): void;
}

export interface ClientEvents {
  state: { state: ConnectionState; transport: TransportName | undefined };
  error: SeqgateError;
  read: ReadChange;
  /** The token now names another user. Every subscription starts again as that user. */
  user: string | null;
}

export interface Client<Events = Payloads> {
  readonly state: ConnectionState;
  readonly transport: TransportName | undefined;
  /** The token's `sub`: `null` for an API key, `undefined` until the first token has come. */
  readonly user: string | null | undefined;
  subscribe(handler: (event: SeqgateEvent<Events>) => unknown): Subscription;
  subscribe(options: SubscribeOptions & { hints: true }, handler: (hint: Hint<Events>) => unknown): Subscription;
  subscribe(options: SubscribeOptions, handler: (event: SeqgateEvent<Events>) => unknown): Subscription;
  /** Returns a function that removes the listener. */
  on<Name extends keyof ClientEvents>(name: Name, listener: (value: ClientEvents[Name]) => void): () => void;
  /** Calls the gateway's REST API with the current token: a GET, or with `body` a POST. */
  request<Answer>(path: string, body?: unknown): Promise<Answer>;
  /** Asks for a token and connects again now, such as after a sign-in. */
  reconnect(): void;
  close(): void;
}
