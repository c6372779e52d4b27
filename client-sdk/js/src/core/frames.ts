/** The socket's protocol. The other transports translate to and from it, so the rest is written once. */

import type { Gap, ReadChange, SeqgateEvent, Snapshot } from "./api.js";
import { SeqgateError } from "./error.js";

export interface SubscribeFrame {
  type: "subscribe";
  channel: string;
  lastSeq: number | undefined;
  lastMark: string | undefined;
  window: number;
  hints: boolean;
  snapshot: boolean;
}

/** `since` is where this client's run of handled events began. Only an ack over HTTP needs it. */
export interface AckFrame {
  type: "ack";
  channel: string;
  seq: number;
  since: number;
}

export type ClientFrame = SubscribeFrame | AckFrame | { type: "unsubscribe"; channel: string };

export interface SubscribedFrame {
  type: "$subscribed";
  channel: string;
  head: number;
  since: number;
  sinceMark?: string | null | undefined;
}

export interface ErrorFrame {
  type: "$error";
  channel?: string | undefined;
  code: string;
  message: string;
  retryable: boolean;
}

export type ControlFrame =
  | SubscribedFrame
  | ErrorFrame
  | ({ type: "$gap" } & Gap)
  | ({ type: "$snapshot" } & Snapshot)
  | ({ type: "$read" } & ReadChange)
  | { type: "$reset"; channel: string }
  | { type: "$welcome"; channel?: undefined; heartbeat: number }
  | { type: "$ping"; channel?: undefined };

export type Frame = ControlFrame | SeqgateEvent;

export const isEvent = (frame: Frame): frame is SeqgateEvent => "seq" in frame;

export const errorOf = ({ code, message, retryable, channel }: ErrorFrame) =>
  new SeqgateError(code, message, retryable, { channel });

export const frameOf = ({ code, message, retryable }: SeqgateError, channel?: string): ErrorFrame => ({
  type: "$error",
  channel,
  code,
  message,
  retryable,
});

/** The seq that a subscriber has reached once it has dealt with `frame`, or 0. */
export const reach = (frame: Frame) =>
  isEvent(frame) ? frame.seq : frame.type === "$gap" ? frame.to : frame.type === "$snapshot" ? frame.asOf : 0;
