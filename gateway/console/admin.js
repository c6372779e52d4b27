// The gateway's HTTP API as this page uses it. Paths are relative, so the page also works under a proxy's prefix.

import { parseExactly } from "./format.js";

/**
 * @typedef {Record<"published" | "duplicates" | "sent" | "acked" | "gaps" | "resets" | "requests" | "errors", number>} Totals
 *
 * @typedef {object} Stats
 * @property {string} version
 * @property {string} node
 * @property {number} uptimeSeconds
 * @property {{ kind: "sqlite" | "postgres", up: boolean }} store
 * @property {{ up: boolean } | null} redis
 * @property {{ name: string, connections: number }[]} nodes
 * @property {number} connections
 * @property {number} subscriptions
 * @property {number} unacked
 * @property {number} memoryBytes
 * @property {Totals} totals
 * @property {number} duplicateRate
 * @property {number} retainedIds
 * @property {number} deadLetters
 * @property {{ unprocessed: number, oldestAgeSeconds: number }} outbox
 * @property {{ name: string, lag: number, pending: number }[]} streams
 * @property {{ name: string, message: string }[]} alerts
 * @property {Record<string, string>} settings
 *
 * @typedef {{ channel: string, head: number, oldest: number | null, subscribers: number }} Channel
 * @typedef {{ channel: string, sent: number, acked: number }} Subscription
 *
 * @typedef {object} Client
 * @property {string | null} user
 * @property {string} clientId
 * @property {string} node
 * @property {"ws" | "sse"} transport
 * @property {string} connectedAt
 * @property {Subscription[]} subscriptions
 *
 * @typedef {object} StoredEvent
 * @property {string} channel
 * @property {number} seq
 * @property {string} mark
 * @property {string} id
 * @property {string} type
 * @property {string} createdAt
 * @property {unknown} payload
 * @property {string | null} [readAt]
 *
 * @typedef {object} FoundEvent
 * @property {string} channel
 * @property {number} seq
 * @property {string} id
 * @property {StoredEvent | null} event
 * @property {"pending" | "acked" | "escalated" | null} receipt
 *
 * @typedef {object} DeadLetter
 * @property {number | string} id
 * @property {string} source
 * @property {string} reason
 * @property {string} createdAt
 * @property {Record<string, string | { base64: string } | null>} original
 *
 * @typedef {{ channel: string, seq: number, id: string, duplicate: boolean }} Published
 * @typedef {Record<string, string | number | undefined>} Query
 */

const TIMEOUT_MS = 10_000;

/** A request that failed. `status` is 0 when there was no answer. */
class RequestError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {unknown} error */
export const statusOf = (error) => (error instanceof RequestError ? error.status : 0);

/** @param {number} status @param {string} body */
function refusal(status, body) {
  try {
    return new RequestError(status, JSON.parse(body).detail ?? `The gateway answered ${status}.`);
  } catch {
    return new RequestError(status, `A proxy answered ${status} in place of the gateway.`);
  }
}

export class Admin {
  /** @param {string} key */
  constructor(key) {
    this.key = key;
  }

  /** @returns {Promise<Stats>} */
  async stats() {
    return JSON.parse(await this.#request("GET", "admin/stats"));
  }

  /** @param {Query} query @returns {Promise<Channel[]>} */
  async channels(query) {
    return JSON.parse(await this.#request("GET", "admin/channels", { query })).channels;
  }

  /** @param {Query} query @returns {Promise<{ clients: Client[], complete: boolean }>} */
  async clients(query) {
    return JSON.parse(await this.#request("GET", "admin/clients", { query }));
  }

  /** @param {string} channel @param {string} id @returns {Promise<FoundEvent>} */
  async event(channel, id) {
    return parseExactly(await this.#request("GET", "admin/events", { query: { channel, id } }));
  }

  /** @param {Query} query @param {string} [bearer] @returns {Promise<StoredEvent[]>} */
  async notifications(query, bearer) {
    return JSON.parse(await this.#request("GET", "notifications", { query, bearer })).notifications;
  }

  /** @param {Query} query @returns {Promise<DeadLetter[]>} */
  async deadLetters(query) {
    return JSON.parse(await this.#request("GET", "admin/dead-letters", { query })).deadLetters;
  }

  /** @param {DeadLetter["id"]} id @returns {Promise<Partial<Published>>} */
  async retryDeadLetter(id) {
    return JSON.parse(await this.#request("POST", `admin/dead-letters/${encodeURIComponent(id)}/retry`));
  }

  /** @param {DeadLetter["id"]} id */
  async deleteDeadLetter(id) {
    await this.#request("DELETE", `admin/dead-letters/${encodeURIComponent(id)}`);
  }

  /** @param {{ user: string, channels?: string[], ttl: number }} grant @returns {Promise<string>} */
  async token(grant) {
    return JSON.parse(await this.#request("POST", "admin/tokens", { body: JSON.stringify(grant) })).token;
  }

  /** @param {string} body An event as JSON text. @returns {Promise<Published>} */
  async publish(body) {
    return JSON.parse(await this.#request("POST", "events", { body }));
  }

  /**
   * @param {string} method
   * @param {string} path
   * @param {{ query?: Query, body?: string, bearer?: string }} [options]
   */
  async #request(method, path, { query = {}, body, bearer = this.key } = {}) {
    if (!/^[ -~]+$/.test(bearer)) throw new RequestError(401, "An API key holds only printable ASCII.");
    const url = new URL(path, location.href);
    for (const [name, value] of Object.entries(query)) {
      if (value !== undefined && value !== "") url.searchParams.set(name, String(value));
    }
    const headers = { authorization: `Bearer ${bearer}`, ...(body && { "content-type": "application/json" }) };
    let response, text;
    try {
      response = await fetch(url, {
        method,
        headers,
        body,
        cache: "no-store",
        signal: AbortSignal.timeout(TIMEOUT_MS),
      });
      text = await response.text();
    } catch {
      throw new RequestError(0, "The gateway does not answer.");
    }
    if (!response.ok) throw refusal(response.status, text);
    return text;
  }
}
