/**
 * Saved positions. Every later version must read this format, so it only ever gains fields:
 *
 *     seqgate:["https://push.example.com","42","user:42"]  →  {"seq":41,"mark":"k3Jx9aQ2"}
 *
 * The key lists the gateway, the user and the channel, then the `saveAs` name if there is one.
 */

import type { Position, PositionStorage } from "./api.js";
import { type SeqgateError, failure } from "./error.js";

export const randomName = () => Math.random().toString(36).slice(2) + Math.random().toString(36).slice(2);

export const positionKey = (url: string, user: unknown, channel: string, name: string | undefined) =>
  "seqgate:" + JSON.stringify(name ? [url, user, channel, name] : [url, user, channel]);

/** Node has globals of these names too, which warn when they are touched. */
const inBrowser = () => typeof document !== "undefined";

/**
 * A tab reads its own position first, so that another tab's progress cannot make it skip events
 * across a reload. A new tab starts from the position that any tab saved last.
 */
const browserStorage: PositionStorage = {
  getItem: (key) => sessionStorage.getItem(key) ?? localStorage.getItem(key),
  setItem(key, value) {
    try {
      sessionStorage.setItem(key, value);
    } finally {
      localStorage.setItem(key, value);
    }
  },
};

/** The tab's id outlives a reload, so that the gateway can replay from that tab's buffer. */
export function defaultClientId(storage: PositionStorage | null | undefined) {
  const fresh = randomName();
  if (storage !== undefined || !inBrowser()) return fresh;
  try {
    const id = sessionStorage.getItem("seqgate:clientId") ?? fresh;
    sessionStorage.setItem("seqgate:clientId", id);
    return id;
  } catch {
    return fresh;
  }
}

export type Positions = ReturnType<typeof createPositions>;

/** Storage that fails is reported once, and the positions go on in memory. */
export function createPositions(given: PositionStorage | null | undefined, report: (error: SeqgateError) => void) {
  const storage = given === undefined && inBrowser() ? browserStorage : given;
  const known = new Map<string, Position>();
  let writes: Promise<unknown> = Promise.resolve();
  let reported = false;

  const complain = (cause: unknown) => {
    if (!reported) report(failure("storage_failed", "the saved position cannot be used", cause));
    reported = true;
  };

  return {
    async load(key: string): Promise<Position | undefined> {
      try {
        const text = known.has(key) ? null : await storage?.getItem(key);
        if (text) {
          const { seq, mark } = JSON.parse(text) as Position;
          if (!Number.isSafeInteger(seq) || seq < 0) throw new Error(`${key} holds no seq`);
          return { seq, mark: typeof mark === "string" ? mark : undefined };
        }
      } catch (cause) {
        complain(cause);
      }
      return known.get(key);
    },

    /** Writes go one at a time, so that a slow one cannot land on top of a later one. */
    save(key: string, position: Position) {
      known.set(key, position);
      return (writes = writes.then(() => storage?.setItem(key, JSON.stringify(position))).catch(complain));
    },
  };
}
