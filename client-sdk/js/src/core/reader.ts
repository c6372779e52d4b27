/**
 * One handler's way through a channel: each seq once, in order, and nothing after an unfinished one.
 *
 * Frames are judged when their turn comes, not when they arrive. So the only position is that of
 * finished work, and the queue can be thrown away whenever delivery starts again.
 */

import type { Backoff, Position, SeqgateEvent, SubscribeOptions } from "./api.js";
import { backoffDelay, pause } from "./backoff.js";
import { SeqgateError, failure, notify } from "./error.js";
import { type Frame, type SubscribedFrame, isEvent, reach } from "./frames.js";

export interface Surroundings {
  readonly backoff: Backoff | undefined;
  report(error: SeqgateError): void;
  save(): Promise<unknown> | undefined;
  /** `cleared` has moved. */
  progressed(): void;
  /** The handler finished this event after the subscription had ended. */
  ackLast(seq: number): void;
  /** The frames do not continue from the position, so delivery has to start again from it. */
  restart(): void;
  /** Asks the gateway whether a position has gone from its log. */
  isLost(position: Position): Promise<boolean | undefined>;
}

export interface Reader {
  readonly options: SubscribeOptions;
  position: Position | undefined;
  /** The seq up to which the current delivery may be acked. */
  cleared: number;
  /** Settles when the callback that is running has finished and its position is saved. */
  working: Promise<void> | undefined;
  /** Delivery starts, having been asked for from `asked`. */
  begin(frame: SubscribedFrame, asked: Position | undefined): void;
  accept(frame: Frame): void;
  report(error: SeqgateError): void;
  stop(): void;
}

export type Handler = (event: SeqgateEvent) => unknown;

export function createReader(channel: string, options: SubscribeOptions, handler: Handler, around: Surroundings) {
  const stop = new AbortController();
  let queue: Frame[] = [];
  /** Where the gateway started this delivery. It has checked that position and no other. */
  let checked: Position | undefined;

  /** Runs a callback until it succeeds. False if the reader was stopped first. */
  const persist = async (work: () => unknown, seq?: number) => {
    for (let attempt = 0; !stop.signal.aborted; attempt++) {
      try {
        await work();
        return true;
      } catch (cause) {
        reader.report(failure("handler_failed", `the handler of ${channel} failed`, cause, { channel, seq }));
        await pause(backoffDelay(attempt, around.backoff), stop.signal);
      }
    }
    return false;
  };

  const advance = async (position: Position, work: () => unknown) => {
    if (!(await persist(work, position.seq))) return;
    reader.position = position;
    await around.save();
  };

  /** A loss that the app has no callback for is reported as an error, so that it is never silent. */
  const announce = (code: string, message: string) => reader.report(new SeqgateError(code, message, false, { channel }));

  const reset = () =>
    advance({ seq: 0 }, () =>
      options.onReset ? options.onReset({ channel }) : announce("reset", `${channel} starts again: its log has changed`),
    );

  /** Deals with one frame. True if delivery has to start again. */
  const step = async (frame: Frame, at: Position): Promise<boolean> => {
    let lost: boolean | undefined;
    const ask = () => persist(async () => (lost = await around.isLost(at)));
    if (isEvent(frame)) {
      if (frame.seq > at.seq + 1) return true;
      if (frame.seq > at.seq) {
        await advance({ seq: frame.seq, mark: frame.mark }, () => handler(frame));
        if (stop.signal.aborted && reader.position !== at) around.ackLast(frame.seq);
      } else lost = frame.seq === at.seq && at.mark !== undefined && at.mark !== frame.mark;
    } else if (frame.type === "$gap" && frame.to > at.seq) {
      if (frame.from > at.seq + 1) return true;
      const gap = { channel, from: at.seq + 1, to: frame.to };
      await advance({ seq: gap.to }, () =>
        options.onGap ? options.onGap(gap) : announce("gap", `events ${gap.from} to ${gap.to} of ${channel} are gone`),
      );
    } else if (frame.type === "$snapshot" && frame.asOf > at.seq) {
      const { asOf, payload } = frame;
      const mark = frame.mark ?? undefined;
      await advance({ seq: asOf, mark }, () => options.onSnapshot?.({ channel, asOf, mark, payload }));
    } else if (frame.type === "$reset" && at.seq > 0) {
      // The reset may concern another reader's position alone.
      if (at.mark && at !== checked) await ask();
      else lost = true;
    } else if (frame.type === "$subscribed" && (at.seq === checked?.seq ? at.mark !== checked.mark : at.seq > frame.head)) {
      // A node's head may lag, so being past it is only a reason to ask.
      await ask();
    }
    if (lost) await reset();
    return !!lost && frame.type !== "$reset";
  };

  const work = async () => {
    // Callbacks never run inside the transport's own event.
    await Promise.resolve();
    for (let frame; !stop.signal.aborted && reader.position && (frame = queue.shift()); ) {
      const delivery = queue;
      if (await step(frame, reader.position)) {
        queue = [];
        around.restart();
      } else if (delivery === queue && !stop.signal.aborted) {
        reader.cleared = Math.max(reader.cleared, reach(frame));
        around.progressed();
      }
    }
    reader.working = undefined;
  };

  const reader: Reader = {
    options,
    position: undefined,
    cleared: 0,
    working: undefined,

    begin(frame, asked) {
      const { since, head } = frame;
      const mark = frame.sinceMark ?? undefined;
      // Without a position it takes new events only, even if another reader has the channel rewound.
      reader.position ??= !asked || since === head ? { seq: since, mark } : { seq: head };
      if (reader.position.seq === since) reader.position.mark ??= mark;
      void around.save();

      queue = [];
      checked = asked;
      reader.accept(frame);
      const start = { ...reader.position, channel, head };
      if (!stop.signal.aborted) notify(() => options.onSubscribed?.(start));
    },

    accept(frame) {
      if (frame.type === "$reset") {
        // What waits belongs to the lost history, and acking it would ack the new one's seqs.
        queue = [];
        reader.cleared = 0;
      }
      queue.push(frame);
      reader.working ??= work();
    },

    report(error) {
      if (!stop.signal.aborted) around.report(error);
    },

    stop: () => stop.abort(),
  };
  return reader;
}
