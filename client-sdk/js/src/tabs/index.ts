/**
 * One connection for all the tabs of a user. Each tab is a whole client with positions of its own,
 * whose best transport is the tab that holds the leader's lock. A takeover is then only a reconnect,
 * and a leader that does not answer is only a blocked transport.
 */

import type { Client, ConnectOptions, Payloads } from "../core/api.js";
import { createClient } from "../core/client.js";
import { SeqgateError, networkFailure } from "../core/error.js";
import type { Session } from "../core/session.js";
import { chooseTransports } from "../core/transports/choice.js";
import type { Line } from "../core/transports/transport.js";
import { linkThrough } from "./follower.js";
import { lead } from "./leader.js";
import { holdLock, openBus } from "./messages.js";

/** The version is that of the messages: tabs that cannot understand each other form separate groups. */
const groupName = ({ url, user }: Session) => "seqgate:tabs:1:" + JSON.stringify([url, user]);

/** Joins the queue for the leader's lock. `unfit` is called if this tab cannot lead. */
function joinGroup(session: Session, unfit: (error: SeqgateError) => void) {
  const name = groupName(session);
  const bus = openBus(name);
  const membership = new AbortController();
  const { signal } = membership;
  holdLock(name, signal, () => {
    // A link to the leader before this one is dead, whether or not this one can connect.
    bus.post({ kind: "down" });
    lead(session, bus, signal, unfit);
  }).catch((cause: unknown) => unfit(networkFailure(cause)));

  return {
    name,
    bus,
    leave() {
      membership.abort();
      bus.close();
    },
  };
}

/** Like `connect`, but the user's tabs share one connection. Without Web Locks it is `connect`. */
export function connectShared<Events = Payloads>(options: ConnectOptions): Client<Events> {
  const direct = chooseTransports(options);
  const canShare = typeof document !== "undefined" && navigator.locks && globalThis.BroadcastChannel;
  if (!canShare) return createClient(options, direct);
  let group: ReturnType<typeof joinGroup> | undefined;
  let latest: Line | undefined;

  const leave = () => {
    group?.leave();
    group = undefined;
  };
  /** The client joins again when it next dials. */
  const withdraw = (error: SeqgateError) => {
    leave();
    latest?.failed(error);
  };
  // A frozen page would keep its locks and serve nobody. The code is not `network`, which would open a direct link.
  const suspend = () => withdraw(new SeqgateError("unavailable", "the tab was suspended"));

  const viaLeader = (line: Line) => {
    if (group?.name !== groupName(line.session)) leave();
    group ??= joinGroup(line.session, withdraw);
    latest = line;
    linkThrough(group.bus, line);
  };
  const client = createClient<Events>(options, [viaLeader, ...direct]);

  const open = new AbortController();
  addEventListener("pagehide", suspend, { signal: open.signal });
  document.addEventListener("freeze", suspend, { signal: open.signal });
  client.on("user", leave);
  client.on("state", ({ state }) => {
    if (state === "closed" || state === "unauthorized") leave();
    if (state === "closed") open.abort();
  });
  return client;
}
