/** A tab's link through the leader. The leading tab has one too. */

import { SeqgateError, networkFailure } from "../core/error.js";
import { type ClientFrame, errorOf } from "../core/frames.js";
import { randomName } from "../core/positions.js";
import type { Line } from "../core/transports/transport.js";
import { type Bus, type Message, holdLock } from "./messages.js";

const CHECK_MS = 2000;

export function linkThrough(bus: Bus, line: Line) {
  const { deadlines, signal } = line;
  const id = `seqgate:tab:${randomName()}`;
  let term: string | undefined;
  let [posted, heard] = [0, 0];

  const lose = () => line.failed(new SeqgateError("network", "the link through the leading tab has ended"));

  const post = (frame?: ClientFrame) =>
    bus.post(term ? { kind: "send", term, from: id, number: ++posted, frame } : { kind: "hello" });

  /** The leader answers from its message handler, so it does so in time even if its timers are throttled. */
  const check = () => {
    if (!deadlines.has(id)) deadlines.set(id, Date.now() + line.timeout);
    post();
  };

  const receive = (message: Message) => {
    if (message.kind === "hello" || message.kind === "send" || ("to" in message && message.to !== id)) return;
    deadlines.delete(id);
    switch (message.kind) {
      case "frame":
        if (message.number !== ++heard) lose();
        else if (message.frame) line.received(message.frame);
        break;
      case "missed":
        return lose();
      case "read":
        if (message.term === term) line.received({ ...message.change, type: "$read" });
        break;
      case "down":
        // The leader is backing off already, so a tab waits for it rather than back off as well.
        if (term) lose();
        else if (message.error) line.report(errorOf(message.error));
        break;
      case "up":
        if (term === message.term) break;
        if (term) return lose();
        term = message.term;
        // The leader refreshes the token that counts.
        line.opened({ name: message.transport, send: post, refresh: () => undefined });
    }
  };

  holdLock(id, signal, () => {
    bus.listen(receive, signal);
    const checks = setInterval(check, CHECK_MS);
    signal.addEventListener("abort", () => clearInterval(checks));
    check();
  }).catch((cause: unknown) => line.failed(networkFailure(cause)));
}
