/**
 * The leading tab's part: it holds the real connection and stands in for the gateway to every tab.
 * Each tab's subscription is one of its own, whose handler ends when that tab acks.
 */

import type { Client, Position, Subscription } from "../core/api.js";
import { type Frame, type SubscribeFrame, frameOf } from "../core/frames.js";
import { randomName } from "../core/positions.js";
import type { Session } from "../core/session.js";
import { connect } from "../index.js";
import type { Bus, FromTab } from "./messages.js";

/** How long a tab may stay on an event that another has finished before the others go on without it. */
const PATIENCE_MS = 2000;

interface Relay {
  acked: number;
  ack(seq: number): void;
  stop(): void;
}

function startRelay(client: Client, wanted: SubscribeFrame, post: (frame: Frame) => void, isPassed: (seq: number) => boolean) {
  const { channel, window, hints } = wanted;
  let subscription: Subscription | undefined;
  let waiting: { position: Position; finish(): void } | undefined;
  let patience: ReturnType<typeof setInterval> | undefined;
  let announced = false;

  const leave = () => {
    clearInterval(patience);
    subscription?.unsubscribe();
    subscription = undefined;
  };

  const join = (lastSeq: number | undefined, lastMark: string | undefined) => {
    subscription = client.subscribe(
      {
        channel,
        window,
        hints,
        lastMark,
        saveAs: false,
        ...(lastSeq !== undefined && { lastSeq }),
        ...(wanted.snapshot && { onSnapshot: (snapshot) => post({ ...snapshot, type: "$snapshot" }) }),
        onGap: (gap) => post({ ...gap, type: "$gap" }),
        onReset() {
          relay.acked = 0;
          post({ type: "$reset", channel });
        },
        onError: (error) => post(frameOf(error, channel)),
        onSubscribed({ seq, mark, head }) {
          if (!announced) post({ type: "$subscribed", channel, head, since: seq, sinceMark: mark });
          announced = true;
        },
      },
      (event) =>
        new Promise<void>((finish) => {
          waiting = { position: { seq: event.seq, mark: event.mark }, finish };
          patience = setInterval(() => isPassed(event.seq) && leave(), PATIENCE_MS);
          post(event);
        }),
    );
  };

  const relay: Relay = {
    acked: 0,
    ack(seq) {
      relay.acked = seq;
      if (seq !== waiting?.position.seq) return;
      const { position, finish } = waiting;
      waiting = undefined;
      clearInterval(patience);
      finish();
      if (!subscription) join(position.seq, position.mark);
    },
    stop: leave,
  };
  join(wanted.lastSeq, wanted.lastMark);
  return relay;
}

export function lead(session: Session, bus: Bus, signal: AbortSignal) {
  const { user, options } = session;
  const tabs = new Map<string, Map<string, Relay>>();
  let term = "";

  const freshToken = async () => {
    await session.renew();
    // The other tabs are still this user's, and must never be served as another.
    if (session.user !== user) throw new Error("another user has signed in");
    return session.token;
  };
  const token = typeof options.token === "function" ? freshToken : options.token;
  const client = connect({ ...options, token, storage: null, clientId: session.clientId });

  const dismiss = (tab: string) => {
    tabs.get(tab)?.forEach((relay) => relay.stop());
    tabs.delete(tab);
  };

  const admit = (tab: string) => {
    const relays = new Map<string, Relay>();
    tabs.set(tab, relays);
    // The lock comes free when the tab closes, even if it crashed.
    navigator.locks.request(tab, { signal }, () => dismiss(tab)).catch(() => undefined);
    return relays;
  };

  const announce = () => {
    if (client.transport) bus.post({ kind: "up", term, transport: client.transport });
  };

  const serve = ({ from, frame }: FromTab & { kind: "send" }) => {
    const { channel } = frame;
    const relays = tabs.get(from) ?? admit(from);
    if (frame.type === "ack") return relays.get(channel)?.ack(frame.seq);
    relays.get(channel)?.stop();
    relays.delete(channel);
    if (frame.type === "unsubscribe") return;
    const post = (out: Frame) => bus.post({ kind: "frame", term, to: from, frame: out });
    const isPassed = (seq: number) => [...tabs.values()].some((other) => (other.get(channel)?.acked ?? 0) >= seq);
    relays.set(channel, startRelay(client, frame, post, isPassed));
  };

  bus.listen((message) => {
    if (message.kind === "send" && message.term === term) serve(message);
    if (message.kind !== "hello") return;
    if (client.state === "unauthorized") client.reconnect();
    else announce();
  }, signal);

  client.on("read", (change) => bus.post({ kind: "frame", term, frame: { ...change, type: "$read" } }));
  client.on("state", () => {
    [...tabs.keys()].forEach(dismiss);
    term = randomName();
    if (client.transport) announce();
    else bus.post({ kind: "down" });
  });
  client.on("error", (error) => {
    // One refusal is not passed on while the client is still going to try another token.
    const retried = error.code === "unauthorized" && client.state !== "unauthorized";
    if (!client.transport && !retried) bus.post({ kind: "down", error: frameOf(error) });
  });
  signal.addEventListener("abort", () => client.close());
}
