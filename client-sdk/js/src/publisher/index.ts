/** Publishing from a backend. A request is encoded once, so every retry carries the same ids. */

import type { Backoff, Payloads, TokenSource } from "../core/api.js";
import { backoffDelay, pause } from "../core/backoff.js";
import { SeqgateError, demand, networkFailure } from "../core/error.js";
import { baseUrl, call, query, within } from "../core/http.js";
import { askForToken } from "../core/token.js";
import { randomId } from "./ids.js";

export { SeqgateError };
export { contentId, randomId, windowId } from "./ids.js";

export interface PublisherOptions {
  url: string;
  /** The API key, or a user's token with a `publish` claim. A function is called for each attempt. */
  token: TokenSource;
  /** How often a request is tried again. The default is 8. */
  retries?: number;
  /** The default is 200 to 10,000 ms. `Retry-After` is added to it. */
  backoff?: Backoff;
  /** Milliseconds for each attempt's token, and again for its answer. The default is 30,000. */
  timeout?: number;
  fetch?: typeof fetch;
}

export type NewEvent<Events = Payloads> = {
  [Type in keyof Events & string]: {
    channel: string;
    type: Type;
    /** The idempotency key. The default is random. */
    id?: string | number;
    entityId?: string;
    /** Seconds after which the webhook is told, if nobody has acked or read the event. */
    ackWithin?: number;
  } & (null extends Events[Type] ? { payload?: Events[Type] } : { payload: Events[Type] });
}[keyof Events & string];

export interface Published {
  channel: string;
  seq: number;
  id: string;
  duplicate: boolean;
}

/** The only writer under its name, until a later one fences it. */
export interface Producer<Events = Payloads> {
  readonly name: string;
  readonly epoch: number;
  /** The checkpoint of the last batch that was committed, in this epoch or an earlier one. */
  readonly checkpoint: string | null;
  /** Commits the events and the checkpoint together. Batches go in the order of the calls. */
  send(events: NewEvent<Events>[], checkpoint?: string): Promise<Published[]>;
}

export interface Publisher<Events = Payloads> {
  publish(event: NewEvent<Events>): Promise<Published>;
  /** Publishes all of the events or none. */
  publishBatch(events: NewEvent<Events>[]): Promise<Published[]>;
  /** Starts a new epoch, which fences the earlier producers of this name. */
  producer(name: string): Promise<Producer<Events>>;
  /** Stores a channel's state as of `seq`. `stored` is false if the gateway has a newer one. */
  putSnapshot(snapshot: {
    channel: string;
    seq: number;
    payload: unknown;
  }): Promise<{ channel: string; seq: number; stored: boolean }>;
  /** What became of an event that was published with `ackWithin`. */
  receipt(channel: string, id: string): Promise<"pending" | "acked" | "escalated">;
}

type Request = <Answer>(method: string, path: string, body?: string) => Promise<Answer>;

function retrying(options: PublisherOptions): Request {
  const { token, retries = 8, timeout = 30_000 } = options;
  const backoff = { min: 200, max: 10_000, ...options.backoff };
  const url = baseUrl(options.url);
  demand(token, "token must be the API key, a user's token, or a function that returns one");
  demand(retries >= 0, "retries must be 0 or more");

  return async <Answer>(method: string, path: string, body?: string) => {
    for (let attempt = 0; ; attempt++) {
      try {
        const bearer = await askForToken(token, timeout);
        return await within(timeout, async (signal) => {
          const response = await call(options.fetch, url + path, bearer, { method, body, signal });
          return (await response.json()) as Answer;
        });
      } catch (cause) {
        const error = networkFailure(cause);
        const staysExpired = error.code === "token_expired" && typeof token !== "function";
        if (!error.retryable || staysExpired || attempt >= retries) throw error;
        await pause((error.retryAfter ?? 0) * 1000 + backoffDelay(attempt, backoff));
      }
    }
  };
}

const withId = (event: { id?: unknown }) => ("event_id" in event ? event : { ...event, id: event.id ?? randomId() });

async function startProducer<Events>(request: Request, name: string): Promise<Producer<Events>> {
  demand(name && typeof name === "string", "a producer needs a name");
  const path = `/producers/${encodeURIComponent(name)}`;
  const { epoch, checkpoint: inherited } = await request<Pick<Producer, "epoch" | "checkpoint">>("POST", path);
  let committed = inherited;
  let batches = 0;
  let previous: Promise<unknown> = Promise.resolve();

  // After a failure a later batch would move the checkpoint past events that may not be stored.
  const refuse = (cause: SeqgateError) => {
    if (cause.code === "producer_fenced" || cause.code === "producer_failed") throw cause;
    const message = `an earlier batch of ${name} failed: start the producer again and resume from its checkpoint`;
    throw new SeqgateError("producer_failed", message, false, { cause });
  };

  return {
    name,
    epoch,
    get checkpoint() {
      return committed;
    },
    send(events, checkpoint) {
      const producer = { name, epoch, seq: ++batches, checkpoint };
      const encoded = (async () => JSON.stringify({ events: events.map(withId), producer }))();
      const sent = Promise.all([encoded, previous.catch(refuse)]).then(async ([body]) => {
        const answer = await request<{ events: Published[] }>("POST", "/events", body);
        committed = checkpoint ?? committed;
        return answer.events;
      });
      previous = sent;
      return sent;
    },
  };
}

export function createPublisher<Events = Payloads>(options: PublisherOptions): Publisher<Events> {
  const request = retrying(options);
  return {
    publish: async (event) => request("POST", "/events", JSON.stringify(withId(event))),
    async publishBatch(events) {
      if (events.length === 0) return [];
      const body = JSON.stringify({ events: events.map(withId) });
      return (await request<{ events: Published[] }>("POST", "/events", body)).events;
    },
    producer: (name) => startProducer(request, name),
    putSnapshot: async (snapshot) => request("PUT", "/snapshots", JSON.stringify(snapshot)),
    async receipt(channel, id) {
      type Receipt = { state: "pending" | "acked" | "escalated" };
      return (await request<Receipt>("GET", "/receipts" + query({ channel, id }))).state;
    },
  };
}
