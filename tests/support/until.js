import { setTimeout as sleep } from "node:timers/promises";

/** How long any wait lasts before it fails. Generous, because tests share a busy machine. */
export const PATIENCE = 30_000;

/**
 * Polls until `condition` gives something truthy, and returns that. A throw counts as "not yet".
 * @template T
 * @param {() => T | Promise<T>} condition
 * @param {{ what?: string, timeout?: number, interval?: number }} [options]
 * @returns {Promise<T>}
 */
export async function until(condition, { what = String(condition), timeout = PATIENCE, interval = 25 } = {}) {
  const deadline = Date.now() + timeout;
  for (;;) {
    let cause;
    try {
      const value = await condition();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) {
      throw new Error(`waited ${timeout} ms for: ${what}${cause ? `\n${cause.message}` : ""}`, { cause });
    }
    await sleep(interval);
  }
}

/** The whole numbers from `first` to `last`, both included. */
export const range = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);
