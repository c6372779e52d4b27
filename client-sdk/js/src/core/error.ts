/** Every failure that the SDK reports. `code` is the gateway's, or one of the SDK's own. */
export class SeqgateError extends Error {
  override name = "SeqgateError";
  declare readonly code: string;
  /** Whether trying again may help. A client does so by itself. */
  declare readonly retryable: boolean;
  declare readonly channel?: string;
  /** The seq of the event that a handler failed on. */
  declare readonly seq?: number;
  /** The HTTP status, when there was an answer. */
  declare readonly status?: number;
  /** The seconds that the gateway asked to be left alone for. */
  declare readonly retryAfter?: number;
  declare readonly cause?: unknown;

  constructor(code: string, message: string, retryable = true, details?: object) {
    super(message);
    Object.assign(this, { code, retryable }, details);
  }
}

/** Wraps whatever was thrown, keeping it as the `cause`. */
export const failure = (code: string, what: string, cause: unknown, details?: object) =>
  new SeqgateError(code, `${what}: ${(cause as Error | null)?.message ?? String(cause)}`, true, { cause, ...details });

export const networkFailure = (cause: unknown) =>
  cause instanceof SeqgateError ? cause : failure("network", "the gateway cannot be reached", cause);

export function demand(holds: unknown, message: string): asserts holds {
  if (!holds) throw new SeqgateError("invalid_request", message, false);
}

/** Calls one of the app's listeners, whose failure must not break the caller. */
export function notify(listener: () => void) {
  try {
    listener();
  } catch (error) {
    console.error(error);
  }
}
