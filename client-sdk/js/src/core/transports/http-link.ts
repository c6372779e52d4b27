/** What SSE and polling share: a request loop for each channel, the window, and acks by POST. */

import type { TransportName } from "../api.js";
import { networkFailure } from "../error.js";
import { type AckFrame, type Frame, type SubscribeFrame, frameOf, isEvent } from "../frames.js";
import { ANSWER_MS, within } from "../http.js";
import type { Line, Link } from "./transport.js";

/** Browsers allow six HTTP/1.1 connections to a host; acks and other channels need the rest. */
const HELD_REQUESTS = 4;

/** One subscription, as a transport's loop sees it. */
export interface Stream {
  readonly line: Line;
  readonly wanted: SubscribeFrame;
  readonly signal: AbortSignal;
  emit(frame: Frame): void;
  /** Waits for `work`. The link fails if that takes more than `ms`. */
  watch<T>(ms: number, work: Promise<T>): Promise<T>;
  /** Waits until the window has room, and says for how many events. */
  room(): Promise<number>;
}

type Loop = (stream: Stream) => Promise<void>;

interface Running {
  held: boolean;
  stop(): void;
  acked(seq: number): void;
}

/** A channel that the token may surely read, to find out whether a transport works. */
export const probeChannel = ({ session }: Line) => `user:${session.user ?? "probe"}`;

function run(line: Line, wanted: SubscribeFrame, loop: Loop, held: boolean): Running {
  const stop = new AbortController();
  const { signal } = stop;
  let unacked: number[] = [];
  let wake: (() => void) | undefined;

  const stream: Stream = {
    line,
    wanted,
    signal,
    emit(frame) {
      if (signal.aborted) return;
      if (isEvent(frame)) unacked.push(frame.seq);
      else if (frame.type === "$reset") unacked = [];
      line.received(frame);
    },
    watch(ms, work) {
      line.deadlines.set(stop, Date.now() + ms);
      return work.finally(() => line.deadlines.delete(stop));
    },
    async room() {
      while (unacked.length >= wanted.window) await new Promise<void>((resolve) => (wake = resolve));
      return wanted.window - unacked.length;
    },
  };

  loop(stream).catch((cause: unknown) => {
    const error = networkFailure(cause);
    if (signal.aborted) return;
    if (error.code === "forbidden" || error.code === "invalid_request") stream.emit(frameOf(error, wanted.channel));
    else line.failed(error);
  });

  return {
    held,
    stop: () => stop.abort(),
    acked(seq) {
      while ((unacked[0] ?? Infinity) <= seq) unacked.shift();
      wake?.();
    },
  };
}

/** The first few channels use `holding`, which keeps a request open. The others use `sparing`. */
export function httpLink(line: Line, name: TransportName, holding: Loop, sparing: Loop): Link {
  const { session } = line;
  const running = new Map<string, Running>();
  const due = new Map<string, AckFrame>();
  let posting = false;

  // One request at a time; acks that come meanwhile are merged. They are sent even after a close.
  const postAcks = async () => {
    posting = true;
    for (const { channel, seq, since } of due.values()) {
      due.delete(channel);
      const body = JSON.stringify({ channel, seq, since, clientId: session.clientId });
      await within(ANSWER_MS, (signal) => session.call("/notifications/ack", { body, signal, keepalive: true })).catch(
        (cause: unknown) => line.failed(networkFailure(cause)),
      );
    }
    posting = false;
  };

  line.signal.addEventListener("abort", () => running.forEach((each) => each.stop()));
  return {
    name,
    send(frame) {
      const { channel } = frame;
      if (frame.type === "ack") {
        running.get(channel)?.acked(frame.seq);
        if (frame.seq > frame.since) due.set(channel, frame);
        if (!posting) void postAcks();
        return;
      }
      running.get(channel)?.stop();
      running.delete(channel);
      if (frame.type === "subscribe") {
        const held = [...running.values()].filter((each) => each.held).length < HELD_REQUESTS;
        running.set(channel, run(line, frame, held ? holding : sparing, held));
      }
    },
  };
}
