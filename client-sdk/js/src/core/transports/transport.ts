/** What a transport is given and what it gives back. */

import type { TransportName } from "../api.js";
import type { SeqgateError } from "../error.js";
import type { ClientFrame, Frame } from "../frames.js";
import type { Session } from "../session.js";

/** An open transport. */
export interface Link {
  readonly name: TransportName;
  send(frame: ClientFrame): void;
  /** Hands over the session's new token. Without this, every channel is subscribed to again. */
  refresh?(): void;
  /** Asks for a quick sign of life. */
  probe?(): void;
}

/** One attempt to connect, which lasts until `signal` aborts. */
export interface Line {
  readonly session: Session;
  readonly signal: AbortSignal;
  /** Milliseconds that the gateway has to show that it is there. */
  readonly timeout: number;
  /** The line fails once any of these times has passed. They are wall-clock times, so sleep counts. */
  readonly deadlines: Map<unknown, number>;
  opened(link: Link): void;
  received(frame: Frame): void;
  failed(error: SeqgateError): void;
  /** Tells the app of an error that does not end the line. */
  report(error: SeqgateError): void;
}

/** Throwing counts as `line.failed`. */
export type Transport = (line: Line) => void | Promise<void>;

/** The longest that a healthy stream stays silent, given the gateway's heartbeat in seconds. */
export const silenceLimit = (line: Line, heartbeat: number) => heartbeat * 1200 + line.timeout;
