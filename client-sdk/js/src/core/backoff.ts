import type { Backoff } from "./api.js";

/** The wait is random from zero, so that clients that lost one gateway together return apart. */
export const backoffDelay = (attempt: number, { min = 500, max = 15_000 }: Backoff = {}) =>
  Math.random() * Math.min(max, min * 2 ** Math.min(attempt, 30));

/** Resolves after `ms`, or as soon as `signal` aborts. */
export const pause = (ms: number, signal?: AbortSignal) =>
  new Promise<void>((resolve) => {
    const finish = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", finish);
      resolve();
    };
    const timer = setTimeout(finish, signal?.aborted ? 0 : ms);
    signal?.addEventListener("abort", finish);
  });
