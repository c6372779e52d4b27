/**
 * A store for a user's inbox. Live events and `$read` frames keep it current, and whenever one of
 * them may have been missed it reads the list from the gateway again.
 */

import type { Client, Payloads, ReadChange, SeqgateEvent, Subscription } from "../core/api.js";
import { backoffDelay } from "../core/backoff.js";
import { type SeqgateError, demand, notify } from "../core/error.js";
import type { Inbox, InboxOptions, InboxState } from "./api.js";
import { fetchCount, fetchLedger, fetchPage } from "./fetch.js";
import { type Count, EMPTY, KEPT_ITEMS, type Ledger, WAITING, unreadOf, withEvent, withRead } from "./ledger.js";

export type * from "./api.js";

/** Polling carries no `$read`, so there the count is compared often. Elsewhere it catches retention. */
const CHECK_MS = 3000;
const CHECKS_SKIPPED_WHEN_LIVE = 20;

type News = (ledger: Ledger) => Ledger;

export function createInbox<Events = Payloads>(client: Client<Events>, options: InboxOptions = {}): Inbox<Events> {
  const { pageSize = 20 } = options;
  demand(Number.isSafeInteger(pageSize) && pageSize > 0, "pageSize must be a whole number, 1 or more");
  const listeners = new Set<(state: InboxState<Events>) => void>();
  let state: InboxState<Events> = WAITING;
  let ledger = EMPTY;
  let channel = options.channel;
  let size = pageSize;
  let subscription: Subscription | undefined;
  /** The channel's head when delivery last began. */
  let replayedUpTo = 0;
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

  const onSubscribed = ({ head }: { head: number }) => {
    replayedUpTo = head;
    void reload();
  };

  const onEvent = async (event: SeqgateEvent) => {
    const started = era;
    // A replayed event does not say whether it was read meanwhile. The list that is on its way does.
    if (event.seq <= replayedUpTo) await turn;
    if (started !== era) return;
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
        onSubscribed,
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
    const count = await fetchCount(client, channel).catch(() => undefined);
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
        const page = await fetchPage(client, channel, pageSize, known.items.at(-1)?.seq);
        const items = [...known.items, ...page.notifications];
        size = Math.max(size, items.length);
        return { ...known, items, hasMore: page.hasMore };
      });
    },
    close,
  };
}
