/** Reads an inbox from the gateway. */

import type { Client } from "../core/api.js";
import { query } from "../core/http.js";
import type { InboxItem } from "./api.js";
import { type Count, KEPT_ITEMS, type Ledger } from "./ledger.js";

const MAX_PAGE = 1000;

type Requests = Pick<Client, "request">;

interface Page {
  channel: string;
  head: number;
  notifications: InboxItem[];
  hasMore: boolean;
  nextBefore?: number;
}

export const fetchCount = (client: Requests, channel: string | undefined) =>
  client.request<Count>("/notifications/count" + query({ channel }));

/** Up to `size` items, newest first, from the head or from before a seq. */
export const fetchPage = (client: Requests, channel: string | undefined, size: number, before: number | undefined) =>
  client.request<Page>("/notifications" + query({ channel, order: "desc", limit: Math.min(MAX_PAGE, size), before }));

/**
 * Reads `size` items, and more if it takes them to get back to `oldest`, so that no item leaves the
 * screen. The count is read first, so that the items are at least as new as its version.
 */
export async function fetchLedger(client: Requests, channel: string | undefined, size: number, oldest = Infinity) {
  const count = await fetchCount(client, channel);
  const wanted = (newest: number) => Math.max(size, Math.min(KEPT_ITEMS, newest - oldest + 1));
  const items: InboxItem[] = [];
  let page: Page | undefined;
  let newest = count.head;
  do {
    page = await fetchPage(client, channel, wanted(newest) - items.length, page?.nextBefore);
    items.push(...page.notifications);
    newest = items[0]?.seq ?? page.head;
  } while (page.hasMore && items.length < wanted(newest));
  const ledger: Ledger = { items, hasMore: page.hasMore, count, newest };
  return { ledger, channel: page.channel };
}
