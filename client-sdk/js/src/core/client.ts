/** Puts a client together: a session, a connection, and a reader for each subscription. */

import type { Client, ClientEvents, ConnectOptions, ConnectionState, SubscribeOptions, Subscription } from "./api.js";
import { createConnection } from "./connection.js";
import { type SeqgateError, demand, notify } from "./error.js";
import { type Feed, createFeed, earliest } from "./feed.js";
import { isEvent } from "./frames.js";
import { query } from "./http.js";
import { createPositions, defaultClientId, positionKey } from "./positions.js";
import { type Handler, type Reader, createReader } from "./reader.js";
import { createSession } from "./session.js";
import type { Page } from "./transports/poll.js";
import type { Link, Transport } from "./transports/transport.js";

/** A subscription as the app made it. It gets a new reader whenever the user changes. */
interface Entry {
  options: SubscribeOptions;
  handler: Handler;
  reader?: Reader;
  feed?: Feed;
  key?: string | undefined;
}

function checkSubscription({ channel, lastSeq = 0, window = 1 }: SubscribeOptions, handler: unknown) {
  demand(typeof handler === "function", "subscribe needs a handler function");
  demand(channel === undefined || isName(channel), "channel must be 1 to 255 printable bytes, with no outer space");
  demand(Number.isSafeInteger(lastSeq) && lastSeq >= 0, "lastSeq must be an integer from 0");
  demand(Number.isSafeInteger(window) && window > 0, "window must be an integer from 1");
}

/** Checked here because the gateway cannot name an invalid channel in its refusal. */
const isName = (name: string) =>
  /^[ -~\xa0-\uffff]+$/.test(name) && name === String(name).trim() && encodeURI(name).replace(/%../g, "x").length < 256;

export function createClient<Events>(options: ConnectOptions, transports: Transport[]): Client<Events> {
  const { backoff } = options;
  const listeners = new Set<[keyof ClientEvents, (value: never) => void]>();
  const entries = new Set<Entry>();
  const feeds = new Map<string, Feed>();
  /** Handlers that were still running when their subscription ended, by the key that they will save. */
  const leaving = new Map<string, Promise<void> | undefined>();
  let state: ConnectionState = "connecting";
  let link: Link | undefined;

  const emit = <Name extends keyof ClientEvents>(name: Name, value: ClientEvents[Name]) => {
    const matching = [...listeners].filter(([wanted]) => wanted === name);
    for (const each of matching) if (listeners.has(each)) notify(() => each[1](value as never));
    return matching.length > 0;
  };

  /** An error that nobody listens for goes to the console, unless it is routine. */
  const report = (error: SeqgateError, own?: (error: SeqgateError) => void) => {
    if (state === "closed") return;
    if (own) notify(() => own(error));
    const routine = error.retryable && !error.code.endsWith("_failed");
    if (!emit("error", error) && !own && !routine) console.error(error);
  };

  const positions = createPositions(options.storage, report);

  const session = createSession(options, options.clientId ?? defaultClientId(options.storage), (first) => {
    connection.userChanged();
    for (const entry of [...entries]) {
      detach(entry);
      if (!first) {
        delete entry.options.lastSeq;
        delete entry.options.lastMark;
      }
    }
    for (const entry of [...entries]) void attach(entry);
    if (!first) emit("user", session.user ?? null);
  });

  const connection = createConnection(session, transports, {
    changed(next, opened) {
      const differs = next !== state || opened !== link;
      [state, link] = [next, opened];
      if (!link) feeds.forEach((feed) => feed.resubscribe());
      if (differs) emit("state", { state, transport: link?.name });
    },
    resubscribe: () => feeds.forEach((feed) => feed.resubscribe()),
    received(frame) {
      if (!isEvent(frame) && frame.type === "$read") emit("read", frame);
      else if (frame.channel) feeds.get(frame.channel)?.receive(frame);
    },
    failed: report,
  });

  const feedOf = (channel: string) => {
    const feed: Feed =
      feeds.get(channel) ??
      createFeed(channel, {
        backoff,
        link: () => link,
        finished: () => feeds.get(channel) === feed && feeds.delete(channel),
        refused(reader, error) {
          const entry = [...entries].find((each) => each.reader === reader);
          if (!entry) return;
          end(entry);
          report(error, entry.options.onError);
        },
      });
    feeds.set(channel, feed);
    return feed;
  };

  async function attach(entry: Entry) {
    const { lastSeq, lastMark, saveAs, start, onError, channel = `user:${session.user}` } = entry.options;
    const key = saveAs === false ? undefined : positionKey(session.url, session.user, channel, saveAs);
    const reader = createReader(channel, entry.options, entry.handler, {
      backoff,
      report: (error) => report(error, onError),
      progressed: () => entry.feed?.ack(),
      ackLast(seq) {
        if (!feeds.has(channel)) session.request("/notifications/ack", { channel, seq }).catch(() => undefined);
      },
      restart: () => entry.feed?.subscribe(),
      save() {
        // Readers that share a key save the position of the slowest, so that a reload skips nothing.
        const sharing = [...entries].flatMap((other) => (other.key === key && other.reader) || []);
        const position = earliest([reader, ...sharing]);
        return key && position ? positions.save(key, position) : undefined;
      },
      async isLost({ seq, mark }) {
        const fields = { channel, since: seq, lastMark: mark, limit: 1, hints: true };
        return (await session.request<Page>("/notifications" + query(fields))).reset;
      },
    });
    entry.reader = reader;
    entry.key = key;

    // Always waits, so that a subscription that ends in the same tick never reaches the gateway.
    await (key && lastSeq === undefined ? leaving.get(key) : undefined);
    const known = lastSeq === undefined ? key && (await positions.load(key)) : { seq: lastSeq, mark: lastMark };
    if (entry.reader !== reader || !entries.has(entry)) return;
    try {
      demand(entry.options.channel ?? session.user, "an API key has no channel of its own: give subscribe a channel");
    } catch (error) {
      end(entry);
      return report(error as SeqgateError, onError);
    }
    reader.position = known || (start === "oldest" ? { seq: 0 } : undefined);
    entry.feed = feedOf(channel);
    entry.feed.add(reader);
  }

  function detach(entry: Entry) {
    const { reader, feed, key } = entry;
    delete entry.feed;
    if (!reader) return;
    reader.stop();
    if (key && reader.working) leaving.set(key, reader.working);
    feed?.remove(reader);
  }

  function end(entry: Entry) {
    if (entries.delete(entry)) detach(entry);
  }

  connection.connect();

  return {
    get state() {
      return state;
    },
    get transport() {
      return link?.name;
    },
    get user() {
      return session.user;
    },

    subscribe(first: SubscribeOptions | ((event: never) => unknown), second?: (event: never) => unknown): Subscription {
      const [given, handler] = typeof first === "function" ? [{}, first] : [{ ...first }, second];
      demand(state !== "closed", "the client is closed");
      checkSubscription(given, handler);
      const entry: Entry = { options: given, handler: handler as Handler };
      entries.add(entry);
      if (session.user !== undefined) void attach(entry);
      return {
        get position() {
          return entry.reader?.position;
        },
        unsubscribe: () => end(entry),
      };
    },

    on(name, listener) {
      const each: [keyof ClientEvents, (value: never) => void] = [name, listener];
      listeners.add(each);
      return () => void listeners.delete(each);
    },

    request: session.request,
    reconnect: connection.connect,

    close() {
      connection.close();
      entries.forEach(end);
      listeners.clear();
    },
  };
}
