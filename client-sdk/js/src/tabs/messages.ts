/** What the tabs of one user say to each other. */

import type { TransportName } from "../core/api.js";
import type { ClientFrame, ErrorFrame, Frame } from "../core/frames.js";

/** A `term` names one connection of one leader. Whatever was subscribed to ends with it. */
export type FromLeader =
  | { kind: "up"; term: string; transport: TransportName }
  | { kind: "down"; error?: ErrorFrame }
  | { kind: "frame"; term: string; to?: string; frame: Frame };

/** `from` names one link of a tab, and the lock that the tab holds for as long as that link lasts. */
export type FromTab = { kind: "hello" } | { kind: "send"; term: string; from: string; frame: ClientFrame };

export type Message = FromLeader | FromTab;

/** A `BroadcastChannel` on which the sender hears itself too, so the leading tab is not a special case. */
export function openBus(name: string) {
  const [speaker, listener] = [new BroadcastChannel(name), new BroadcastChannel(name)];
  const handlers = new Set<(message: Message) => void>();
  let open = true;
  listener.onmessage = ({ data }) => [...handlers].forEach((handler) => handler(data as Message));
  return {
    post(message: Message) {
      if (open) speaker.postMessage(message);
    },
    listen(handler: (message: Message) => void, signal: AbortSignal) {
      handlers.add(handler);
      signal.addEventListener("abort", () => handlers.delete(handler));
    },
    close() {
      open = false;
      speaker.close();
      listener.close();
    },
  };
}

export type Bus = ReturnType<typeof openBus>;

/** Calls `granted` once this tab has the lock, and keeps it until `signal` aborts or the tab goes. */
export function holdLock(name: string, signal: AbortSignal, granted: () => void): Promise<unknown> {
  return navigator.locks
    .request(name, { signal }, () => {
      if (signal.aborted) return;
      granted();
      return new Promise((resolve) => signal.addEventListener("abort", resolve));
    })
    .catch((error: unknown) => {
      if (!signal.aborted) throw error;
    });
}
