/**
 * The one subscription that a connection may have to a channel, shared by all its readers.
 * It starts from the reader that is furthest behind, and acks what every reader has finished.
 */

import type { Backoff, Position } from "./api.js";
import { backoffDelay } from "./backoff.js";
import type { SeqgateError } from "./error.js";
import { type Frame, errorOf, isEvent } from "./frames.js";
import type { Reader } from "./reader.js";
import type { Link } from "./transports/transport.js";

const DEFAULT_WINDOW = 256;

export const earliest = (readers: Iterable<Reader>) => {
  let found: Position | undefined;
  for (const { position } of readers) if (position && (!found || position.seq < found.seq)) found = position;
  return found;
};

export interface Owner {
  readonly backoff: Backoff | undefined;
  link(): Link | undefined;
  /** The gateway will not deliver to this reader. */
  refused(reader: Reader, error: SeqgateError): void;
  /** No reader is left and no answer is awaited. */
  finished(): void;
}

export type Feed = ReturnType<typeof createFeed>;

export function createFeed(channel: string, owner: Owner) {
  const readers = new Set<Reader>();
  /** Only one `subscribe` is ever unanswered, so a `$subscribed` always belongs to the last one. */
  let phase: "idle" | "asking" | "live" = "idle";
  /** The readers changed while the answer was awaited. */
  let outdated = false;
  let asked: Position | undefined;
  let acked = 0;
  let since = Infinity;
  let failures = 0;
  let timer: ReturnType<typeof setTimeout> | undefined;

  const subscribe = () => {
    clearTimeout(timer);
    const link = owner.link();
    outdated = phase === "asking";
    if (outdated) return;
    if (readers.size === 0) {
      if (phase === "live") link?.send({ type: "unsubscribe", channel });
      return owner.finished();
    }
    const all = [...readers].map(({ options }) => options);
    asked = earliest(readers);
    phase = link ? "asking" : "idle";
    link?.send({
      type: "subscribe",
      channel,
      lastSeq: asked?.seq,
      lastMark: asked?.mark,
      window: Math.min(...all.map(({ window = DEFAULT_WINDOW }) => window)),
      hints: all.every(({ hints }) => hints),
      snapshot: all.every(({ onSnapshot }) => onSnapshot),
    });
  };

  const ack = () => {
    const seq = Math.min(...[...readers].map(({ cleared }) => cleared));
    if (phase !== "live" || seq <= acked || seq === Infinity) return;
    acked = seq;
    owner.link()?.send({ type: "ack", channel, seq, since });
  };

  return {
    ack,
    subscribe,

    add(reader: Reader) {
      readers.add(reader);
      subscribe();
    },

    remove(reader: Reader) {
      if (!readers.delete(reader)) return;
      if (readers.size === 0) subscribe();
      else ack();
    },

    /** Forgets the earlier link's subscription and asks the current link. */
    resubscribe() {
      phase = "idle";
      subscribe();
    },

    receive(frame: Frame) {
      if (isEvent(frame) || (frame.type !== "$subscribed" && frame.type !== "$error")) {
        if (phase !== "live") return;
        if (!isEvent(frame) && frame.type === "$snapshot") since = frame.asOf;
        if (frame.type === "$reset") acked = since = 0;
        readers.forEach((reader) => reader.accept(frame));
      } else if (frame.type === "$error") {
        const error = errorOf(frame);
        phase = "idle";
        for (const reader of [...readers]) {
          if (error.retryable) reader.report(error);
          else owner.refused(reader, error);
        }
        if (readers.size === 0) subscribe();
        else if (phase === "idle") timer = setTimeout(subscribe, backoffDelay(failures++, owner.backoff));
      } else if (phase === "asking") {
        phase = "live";
        if (outdated) return subscribe();
        failures = acked = 0;
        since = Math.min(since, frame.since);
        // All of them first: `onSubscribed` may unsubscribe, which acks what the others have cleared.
        for (const reader of readers) reader.cleared = frame.since;
        for (const reader of [...readers]) reader.begin(frame, asked);
        // This repeats the last ack, which the earlier link may have lost.
        ack();
      }
    },
  };
}
