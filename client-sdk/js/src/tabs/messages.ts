/**
 * What the tabs of one user say to each other. A message can be lost: Chromium drops those that
 * reach a paused page. So each end of a link numbers its messages, and a hole ends the link.
 */

import type { ReadChange, TransportName } from "../core/api.js";
import type { ClientFrame, ErrorFrame, Frame } from "../core/frames.js";

/** A `term` names one connection of one leader. Whatever was subscribed to ends with it. */
type FromLeader =
  | { kind: "up"; term: string; transport: TransportName }
  | { kind: "down"; error?: ErrorFrame }
  | { kind: "read"; term: string; change: ReadChange }
  | { kind: "frame"; to: string; number: number; frame: Frame | undefined }
  | { kind: "missed"; to: string };

/**
 * `from` names one link of a tab, and the lock that the tab holds for as long as that link lasts.
 * A `send` with no frame is answered with no frame, which shows whether the last messages arrived.
 */
export type FromTab =
  | { kind: "hello" }
  | { kind: "send"; term: string; from: string; number: number; frame: ClientFrame | undefined };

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
