/** What an inbox knows, and how each piece of news changes it. News may repeat or come out of order. */

import type { ReadChange, SeqgateEvent } from "../core/api.js";
import type { InboxItem } from "./api.js";

/** Live events push the oldest items out past this many, so a page that stays open stays small. */
export const KEPT_ITEMS = 200;

/** The gateway's count of unread events up to `head`. `version` rises with each change of read state. */
export interface Count {
  unread: number;
  head: number;
  version: number;
}

export interface Ledger {
  /** Newest first, with no holes. */
  readonly items: readonly InboxItem[];
  readonly hasMore: boolean;
  readonly count: Count;
  /** The highest seq that is known to exist. */
  readonly newest: number;
}

export const EMPTY: Ledger = { items: [], hasMore: false, count: { unread: 0, head: 0, version: -1 }, newest: 0 };

/** What is shown before the first page has come. */
export const WAITING = { items: [], unread: 0, hasMore: false, loading: true, error: undefined } as const;

/** Seqs have no holes, and reading an event brings a newer count, so all past the count's head are unread. */
export const unreadOf = ({ count, newest }: Ledger) => count.unread + Math.max(0, newest - count.head);

function withCount(ledger: Ledger, { unread, head, version }: Count): Ledger {
  const known = ledger.count;
  const older = version < known.version || (version === known.version && head < known.head);
  return older ? ledger : { ...ledger, count: { unread, head, version } };
}

/** Adds a live event, keeping at most `limit` items. */
export function withEvent(ledger: Ledger, event: SeqgateEvent, limit: number): Ledger {
  if (event.seq <= ledger.newest) return ledger;
  const items = [{ ...event, readAt: null }, ...ledger.items];
  const hasMore = ledger.hasMore || items.length > limit;
  return { ...ledger, items: items.slice(0, limit), hasMore, newest: event.seq };
}

export function withRead(ledger: Ledger, change: ReadChange): Ledger {
  if (change.version < ledger.count.version) return ledger;
  const listed = new Set(change.seqs);
  const items = ledger.items.map((item) => {
    const named = listed.has(item.seq) || item.seq <= (change.upTo ?? 0);
    if (!named || change.read === (item.readAt !== null)) return item;
    return { ...item, readAt: change.read ? (change.readAt ?? new Date().toISOString()) : null };
  });
  return withCount({ ...ledger, items }, change);
}
