/** React hooks. Each takes the client, or `undefined` while there is none, such as on a server. */

import { useCallback, useEffect, useMemo, useRef, useState, useSyncExternalStore } from "react";
import type { Client, ConnectionState, Hint, SeqgateEvent, SubscribeOptions } from "./core/api.js";
import { type Inbox, type InboxActions, type InboxOptions, type InboxState, createInbox } from "./inbox/index.js";
import { WAITING } from "./inbox/ledger.js";

export function useConnectionState<Events>(client: Client<Events> | undefined): ConnectionState {
  const listen = useCallback((changed: () => void) => client?.on("state", changed) ?? (() => undefined), [client]);
  return useSyncExternalStore(
    listen,
    () => client?.state ?? "connecting",
    () => "connecting",
  );
}

/**
 * Subscribes while the component is mounted. The latest callbacks are used without subscribing
 * again, and `lastSeq` is read only when the subscription starts.
 */
export function useSubscription<Events>(
  client: Client<Events> | undefined,
  options: SubscribeOptions & { hints: true },
  handler: (hint: Hint<Events>) => unknown,
): void;
export function useSubscription<Events>(
  client: Client<Events> | undefined,
  options: SubscribeOptions,
  handler: (event: SeqgateEvent<Events>) => unknown,
): void;
export function useSubscription<Events>(
  client: Client<Events> | undefined,
  options: SubscribeOptions,
  handler: (event: SeqgateEvent<Events>) => unknown,
) {
  const latest = useRef({ options, handler });
  useEffect(() => {
    latest.current = { options, handler };
  });

  const { channel, saveAs, window, hints } = options;
  const given = (["onSnapshot", "onGap", "onReset", "onSubscribed", "onError"] as const).filter((name) => options[name]);
  useEffect(() => {
    if (!client || client.state === "closed") return;
    const callbacks = given.map((name) => [name, (value: never) => latest.current.options[name]?.(value)]);
    const wanted = { ...latest.current.options, ...(Object.fromEntries(callbacks) as SubscribeOptions) };
    return client.subscribe(wanted, (event: SeqgateEvent<Events>) => latest.current.handler(event)).unsubscribe;
  }, [client, channel, saveAs, window, hints, given.join()]);
}

export function useInbox<Events>(
  client: Client<Events> | undefined,
  { channel, pageSize }: InboxOptions = {},
): InboxState<Events> & InboxActions {
  const inbox = useRef<Inbox<Events> | undefined>(undefined);
  const [seen, setSeen] = useState<{ source: object; state: InboxState<Events> }>();
  // State from another client or channel is not shown, not even for one render.
  const source = useMemo(() => ({ client, channel, pageSize }), [client, channel, pageSize]);

  useEffect(() => {
    if (!source.client) return;
    const store = (inbox.current = createInbox(source.client, source));
    store.subscribe((state) => setSeen({ source, state }));
    return store.close;
  }, [source]);

  const actions = useMemo<InboxActions>(
    () => ({
      markRead: async (seqs) => inbox.current?.markRead(seqs) ?? false,
      markUnread: async (seqs) => inbox.current?.markUnread(seqs) ?? false,
      markAllRead: async () => inbox.current?.markAllRead() ?? false,
      loadMore: async () => inbox.current?.loadMore() ?? false,
    }),
    [],
  );
  return { ...(seen?.source === source ? seen.state : WAITING), ...actions };
}
