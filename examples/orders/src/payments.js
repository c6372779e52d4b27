// Plays the payment provider. As with a real one, a call takes effect at once, outside the caller's
// transaction, and repeating it with the same idempotency key moves no more money.

/** @import { Pool } from "pg" */

export class Payments {
  #pool;

  /** @param {Pool} pool */
  constructor(pool) {
    this.#pool = pool;
  }

  /** @param {string} key @param {string} card @param {number} cents @returns {Promise<boolean>} Whether the card was accepted. */
  async charge(key, card, cents) {
    if (card === "declined") return false;
    await this.#record(key, cents);
    return true;
  }

  /** @param {string} key @param {number} cents */
  refund(key, cents) {
    return this.#record(key, -cents);
  }

  /** @param {string} key @param {number} cents */
  async #record(key, cents) {
    await this.#pool.query("insert into shop.payments values ($1, $2) on conflict do nothing", [key, cents]);
  }
}
