/** The inbox's types that an app programs against. */

import type { Payloads, SeqgateEvent } from "../core/api.js";
import type { SeqgateError } from "../core/error.js";

export type InboxItem<Events = Payloads> = SeqgateEvent<Events> & { readAt: string | null };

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
