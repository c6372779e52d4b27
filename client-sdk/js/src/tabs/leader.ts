/** The leading tab's part: it holds the real connection and stands in for the gateway to every tab. */

import type { Payloads } from "../core/api.js";
import { createClient } from "../core/client.js";
import type { SeqgateError } from "../core/error.js";
import { type ClientFrame, type Frame, frameOf } from "../core/frames.js";
import { randomName } from "../core/positions.js";
import type { Session } from "../core/session.js";
import { chooseTransports } from "../core/transports/choice.js";
import type { Bus, FromTab } from "./messages.js";
import { type Relay, startRelay } from "./relay.js";

/** The leader's end of one tab's link. */
interface Tab {
  readonly relays: Map<string, Relay>;
  heard: number;
  post(frame?: Frame): void;
}

/** Leads until `signal` aborts. `refused` says that this tab's token is no good, which need not hold for the others. */
export function lead(session: Session, bus: Bus, signal: AbortSignal, refused: (error: SeqgateError) => void) {
  const { user, options } = session;
  const tabs = new Map<string, Tab>();
  let term = "";

  const freshToken = async () => {
    await session.renew();
    // The other tabs are still this user's, and must never be served as another.
    if (session.user !== user) throw new Error("another user has signed in");
    return session.token;
  };
  const token = typeof options.token === "function" ? freshToken : options.token;
  const client = createClient<Payloads>(
    { ...options, token, storage: null, clientId: session.clientId },
    chooseTransports(options),
  );

  const dismiss = (id: string) => {
    tabs.get(id)?.relays.forEach((relay) => relay.stop());
    tabs.delete(id);
  };

  const admit = (id: string) => {
    let posted = 0;
    const tab: Tab = {
      relays: new Map(),
      heard: 0,
      post: (frame) => bus.post({ kind: "frame", to: id, number: ++posted, frame }),
    };
    tabs.set(id, tab);
    // The lock comes free when the tab closes, even if it crashed.
    const gone = () => dismiss(id);
    navigator.locks.request(id, { signal }, () => undefined).then(gone, gone);
    return tab;
  };

  const announce = () => {
    const { transport } = client;
    bus.post(transport ? { kind: "up", term, transport } : { kind: "down" });
  };

  const serve = ({ relays, post }: Tab, frame: ClientFrame) => {
    const { channel } = frame;
    if (frame.type === "ack") return relays.get(channel)?.ack(frame.seq);
    relays.get(channel)?.stop();
    relays.delete(channel);
    if (frame.type === "unsubscribe") return;
    const isPassed = (seq: number) => [...tabs.values()].some((other) => (other.relays.get(channel)?.acked ?? 0) >= seq);
    relays.set(channel, startRelay(client, frame, post, isPassed));
  };

  const receive = ({ from, number, frame }: FromTab & { kind: "send" }) => {
    const tab = tabs.get(from) ?? admit(from);
    if (number !== tab.heard + 1) return bus.post({ kind: "missed", to: from });
    tab.heard = number;
    if (frame) serve(tab, frame);
    else tab.post();
  };

  bus.listen((message) => {
    if (message.kind === "send" && message.term === term) receive(message);
    else if (message.kind === "send" || message.kind === "hello") announce();
  }, signal);

  client.on("read", (change) => bus.post({ kind: "read", term, change }));
  client.on("state", () => {
    [...tabs.keys()].forEach(dismiss);
    term = randomName();
    announce();
  });
  client.on("error", (error) => {
    if (client.state === "unauthorized") refused(error);
    // After a first refusal the client is still going to try another token.
    else if (!client.transport && error.code !== "unauthorized") bus.post({ kind: "down", error: frameOf(error) });
  });
  signal.addEventListener("abort", () => client.close());
}
