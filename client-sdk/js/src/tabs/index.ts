/**
 * One connection for all the tabs of a user. Each tab is a whole client with positions of its own,
 * whose transport is the tab that holds the leader's lock. A takeover is then only a reconnect.
 */

import type { Client, ConnectOptions, Payloads } from "../core/api.js";
import { createClient } from "../core/client.js";
import { SeqgateError, networkFailure } from "../core/error.js";
import { errorOf } from "../core/frames.js";
import { randomName } from "../core/positions.js";
import type { Line } from "../core/transports/transport.js";
import { connect } from "../index.js";
import { lead } from "./leader.js";
import { type Bus, holdLock, openBus } from "./messages.js";

/** The version is that of the messages: tabs that cannot understand each other form separate groups. */
const groupName = ({ session }: Line) => "seqgate:tabs:1:" + JSON.stringify([session.url, session.user]);

/** Joins the queue for the leader's lock. */
function joinGroup(line: Line) {
  const name = groupName(line);
  const bus = openBus(name);
  const membership = new AbortController();
  const { signal } = membership;
  holdLock(name, signal, () => {
    // A link to the leader before this one is dead, whether or not this one can connect.
    bus.post({ kind: "down" });
    lead(line.session, bus, signal);
  }).catch(console.error);

  return {
    name,
    bus,
    leave() {
      membership.abort();
      bus.close();
    },
  };
}

/** Opens a link through the leader. It has no deadline: the leader watches the real connection. */
function linkThrough(bus: Bus, line: Line) {
  const id = `seqgate:tab:${randomName()}`;
  const lose = () => line.failed(new SeqgateError("network", "the leading tab's connection has ended"));
  let term: string | undefined;

  const greet = () => {
    bus.listen((message) => {
      if (message.kind === "frame") {
        if (message.term === term && (message.to ?? id) === id) line.received(message.frame);
      } else if (message.kind === "down") {
        const error = message.error && errorOf(message.error);
        // The leader is backing off already, so a tab waits for it rather than back off as well.
        if (error?.code === "unauthorized" || error?.code === "token_expired") line.failed(error);
        else if (error) line.report(error);
        else if (term) lose();
      } else if (message.kind === "up" && term !== message.term) {
        if (term) return lose();
        const joined = (term = message.term);
        line.opened({
          name: message.transport,
          send: (frame) => bus.post({ kind: "send", term: joined, from: id, frame }),
          // The leader refreshes the token that counts.
          refresh: () => undefined,
        });
      }
    }, line.signal);
    bus.post({ kind: "hello" });
  };
  holdLock(id, line.signal, greet).catch((cause: unknown) => line.failed(networkFailure(cause)));
}

/** Like `connect`, but the user's tabs share one connection. Without Web Locks it is `connect`. */
export function connectShared<Events = Payloads>(options: ConnectOptions): Client<Events> {
  if (typeof document === "undefined" || !navigator.locks || !globalThis.BroadcastChannel) return connect(options);
  let group: ReturnType<typeof joinGroup> | undefined;
  let latest: Line | undefined;

  const leave = () => {
    group?.leave();
    group = undefined;
  };
  // A frozen page would keep its locks and serve nobody. Its client dials again when its timers run.
  const suspend = () => {
    leave();
    latest?.failed(new SeqgateError("network", "the tab was suspended"));
  };

  const viaLeader = (line: Line) => {
    if (group?.name !== groupName(line)) leave();
    group ??= joinGroup(line);
    latest = line;
    linkThrough(group.bus, line);
  };
  const client = createClient<Events>(options, [viaLeader]);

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
