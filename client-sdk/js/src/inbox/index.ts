/**
 * A store for a user's inbox. Live events and `$read` frames keep it current, and whenever one of
 * them may have been missed it reads the list from the gateway again.
 */

import type { Client, Payloads, ReadChange, SeqgateEvent, Subscription } from "../core/api.js";
import { backoffDelay } from "../core/backoff.js";
import { type SeqgateError, demand } from "../core/error.js";
import { query } from "../core/http.js";
import { notify } from "../core/reader.js";
import { type Count, EMPTY, type InboxItem, type Ledger, unreadOf, withEvent, withRead } from "./ledger.js";

export type { InboxItem };

/** Live events push the oldest items out past this many, so a page that stays open stays small. */
const KEPT_ITEMS = 200;
const MAX_PAGE = 1000;
/** Polling carries no `$read`, so there the count is compared often. Elsewhere it catches retention. */
const CHECK_MS = 3000;
const CHECKS_SKIPPED_WHEN_LIVE = 20;

export interface InboxOptions {
  /** The default is the token's own channel. */
  channel?: string | undefined;
  /** Items in the first page and in each `loadMore()`. The default is 20. */
  pageSize?: number | undefined;
}

export interface InboxState<Events = Payloads> {
  /** Newest first. */
  readonly items: readonly InboxItem<Events>[];
  /** Counts the whole channel, not only the items that are loaded. */
  readonly unread: number;
  readonly hasMore: boolean;
  /** The first page, or one more, is on its way. */
  readonly loading: boolean;
  /** The last failure, until something succeeds. */
  readonly error: SeqgateError | undefined;
}

/** An action never rejects: it resolves to whether it worked, and a failure shows in `error`. */
export interface InboxActions {
  markRead(seqs: number[]): Promise<boolean>;
  markUnread(seqs: number[]): Promise<boolean>;
  /** Marks everything up to the newest item, so an event that has not been shown stays unread. */
  markAllRead(): Promise<boolean>;
  loadMore(): Promise<boolean>;
}

export interface Inbox<Events = Payloads> extends InboxActions {
  /** The same object until something changes. */
  getState(): InboxState<Events>;
  /** Calls `listener` after each change, and returns a function that removes it. */
  subscribe(listener: (state: InboxState<Events>) => void): () => void;
  close(): void;
}

interface Page {
  channel: string;
  head: number;
  notifications: InboxItem[];
  hasMore: boolean;
  nextBefore?: number;
}

type News = (ledger: Ledger) => Ledger;

/**
 * Reads `size` items, and more if it takes them to get back to `oldest`, so that no item leaves the
 * screen. The count is read first, so that the items are at least as new as its version.
 */
async function fetchLedger(client: Pick<Client, "request">, channel: string | undefined, size: number, oldest = Infinity) {
  const count = await client.request<Count>("/notifications/count" + query({ channel }));
  const wanted = (newest: number) => Math.max(size, Math.min(KEPT_ITEMS, newest - oldest + 1));
  const items: InboxItem[] = [];
  let page: Page | undefined;
  let newest = count.head;
  do {
    const limit = Math.min(MAX_PAGE, wanted(newest) - items.length);
    page = await client.request<Page>("/notifications" + query({ channel, order: "desc", limit, before: page?.nextBefore }));
    items.push(...page.notifications);
    newest = items[0]?.seq ?? page.head;
  } while (page.hasMore && items.length < wanted(newest));
  const ledger: Ledger = { items, hasMore: page.hasMore, count, newest };
  return { ledger, channel: page.channel };
}

export function createInbox<Events = Payloads>(client: Client<Events>, options: InboxOptions = {}): Inbox<Events> {
  const { pageSize = 20 } = options;
  demand(Number.isSafeInteger(pageSize) && pageSize > 0, "pageSize must be a whole number, 1 or more");
  const listeners = new Set<(state: InboxState<Events>) => void>();
  let state: InboxState<Events> = { items: [], unread: 0, hasMore: false, loading: true, error: undefined };
  let ledger = EMPTY;
  let channel = options.channel;
  let size = pageSize;
  let subscription: Subscription | undefined;
  /** Rises when the user changes or the inbox closes, so that late answers are dropped. */
  let era = 0;
  let closed = false;
  /** News that came while a request for items was out, to be applied again on top of its answer. */
  let meanwhile: News[] | undefined;
  let turn: Promise<unknown> = Promise.resolve();
  let reloadQueued = false;
  let failures = 0;
  let retryTimer: ReturnType<typeof setTimeout> | undefined;

  const publish = (change: Partial<InboxState<Events>> = {}) => {
    const items = ledger.items as InboxState<Events>["items"];
    state = { ...state, items, unread: unreadOf(ledger), hasMore: ledger.hasMore, ...change };
    for (const listener of [...listeners]) notify(() => listener(state));
  };

  const apply = (news: News) => {
    meanwhile?.push(news);
    const before = ledger;
    ledger = news(ledger);
    if (ledger !== before) publish();
  };

  /** Runs requests for items one at a time. `fetch` gives the ledger as it was at some moment of it. */
  const load = (fetch: () => Promise<Ledger>) => {
    const started = era;
    const loaded = turn.then(async () => {
      if (started !== era) return false;
      const missed: News[] = (meanwhile = []);
      try {
        const fetched = await fetch();
        if (started !== era) return false;
        ledger = missed.reduce((sum, news) => news(sum), fetched);
        publish({ loading: false, error: undefined });
        return true;
      } catch (error) {
        if (started === era) publish({ loading: false, error: error as SeqgateError });
        return false;
      } finally {
        meanwhile = undefined;
      }
    });
    turn = loaded;
    return loaded;
  };

  const reload = async () => {
    if (reloadQueued || closed) return;
    reloadQueued = true;
    clearTimeout(retryTimer);
    const started = era;
    const worked = await load(async () => {
      reloadQueued = false;
      const fetched = await fetchLedger(client, options.channel, size, ledger.items.at(-1)?.seq);
      if (started === era) channel = fetched.channel;
      return fetched.ledger;
    });
    if (started !== era) return;
    if (worked) {
      failures = 0;
      if (client.state !== "closed") subscription ??= follow();
    } else if (state.error?.retryable && client.state !== "closed" && client.state !== "unauthorized") {
      clearTimeout(retryTimer);
      retryTimer = setTimeout(reload, backoffDelay(failures++));
    }
  };

  const onEvent = (event: SeqgateEvent) => {
    // Another device may have read this event before it got here.
    if (event.seq > ledger.newest && event.seq <= ledger.count.head) void reload();
    apply((known) => withEvent(known, event, Math.max(size, KEPT_ITEMS)));
  };

  const onRead = (change: ReadChange) => {
    if (change.channel !== channel) return;
    if (change.version > ledger.count.version + 1) void reload();
    apply((known) => withRead(known, change));
  };

  const follow = () =>
    (client as unknown as Client).subscribe(
      {
        ...(channel !== undefined && { channel }),
        lastSeq: ledger.newest,
        lastMark: ledger.items[0]?.mark,
        saveAs: false,
        onSubscribed: () => void reload(),
        onGap: reload,
        onReset: restart,
        onError: (error) => publish({ error }),
      },
      onEvent,
    );

  const forget = () => {
    era++;
    reloadQueued = false;
    clearTimeout(retryTimer);
    subscription?.unsubscribe();
    subscription = undefined;
  };

  function restart() {
    forget();
    [ledger, channel, size] = [EMPTY, options.channel, pageSize];
    publish({ loading: true, error: undefined });
    void reload();
  }

  const mark = async (read: boolean, which: { seqs: number[] } | { upTo: number }) => {
    const started = era;
    if (closed || channel === undefined) return false;
    try {
      const count = await client.request<Count>(`/notifications/${read ? "read" : "unread"}`, { channel, ...which });
      if (started !== era) return false;
      onRead({ channel, read, ...which, ...count });
      if (state.error) publish({ error: undefined });
      return true;
    } catch (error) {
      if (started === era) publish({ error: error as SeqgateError });
      return false;
    }
  };

  let checks = 0;
  const check = async () => {
    if (client.state === "closed") return close();
    if (!subscription || client.state !== "connected") return;
    if (client.transport !== "poll" && ++checks % CHECKS_SKIPPED_WHEN_LIVE !== 0) return;
    const count = await client.request<Count>("/notifications/count" + query({ channel })).catch(() => undefined);
    if (!count) return;
    if (count.version !== ledger.count.version || unreadOf({ ...ledger, count }) !== state.unread) void reload();
  };

  const checker = setInterval(check, CHECK_MS);
  const stopListening = [
    client.on("read", onRead),
    client.on("user", restart),
    client.on("state", ({ state: now }) => {
      if (now === "closed") close();
      else if (now === "connected" && !subscription && state.error) void reload();
    }),
  ];

  function close() {
    closed = true;
    forget();
    clearInterval(checker);
    for (const stop of stopListening) stop();
    listeners.clear();
  }

  void reload();

  return {
    getState: () => state,
    subscribe(listener) {
      listeners.add(listener);
      return () => void listeners.delete(listener);
    },
    markRead: async (seqs) => seqs.length === 0 || mark(true, { seqs }),
    markUnread: async (seqs) => seqs.length === 0 || mark(false, { seqs }),
    markAllRead: async () => ledger.newest === 0 || mark(true, { upTo: ledger.newest }),
    async loadMore() {
      if (closed || state.loading || !ledger.hasMore) return false;
      publish({ loading: true });
      return load(async () => {
        const known = ledger;
        const fields = { channel, order: "desc", limit: Math.min(MAX_PAGE, pageSize), before: known.items.at(-1)?.seq };
        const page = await client.request<Page>("/notifications" + query(fields));
        const items = [...known.items, ...page.notifications];
        size = Math.max(size, items.length);
        return { ...known, items, hasMore: page.hasMore };
      });
    },
    close,
  };
}
