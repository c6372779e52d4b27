// One suite, both ways to run the gateway.
import { describe, test } from "node:test";
import { scoped, shared } from "./cleanup.js";
import { startGateway } from "./gateway.js";
import { createDatabase } from "./postgres.js";
import { startRedis } from "./redis.js";

/** A test whose servers, gateways and sockets end with it, and not only with the file. */
export function scenario(name, body) {
  return test(name, { timeout: 240_000 }, (t) => scoped(() => body(t)));
}

/** A gateway on a new database and a new Redis, which it has as `database` and `redis`. */
export async function startPostgresGateway(flags = {}) {
  const [database, redis] = await Promise.all([createDatabase(), startRedis()]);
  const gateway = await startGateway({ databaseUrl: database.url, redisUrl: redis.url, ...flags });
  return Object.assign(gateway, { database, redis });
}

/** Another node on the same database and Redis as `gateway`. */
export async function startPeer(gateway, flags = {}) {
  const { databaseUrl, redisUrl } = gateway.flags;
  const peer = await startGateway({ databaseUrl, redisUrl, env: gateway.env, ...flags });
  return Object.assign(peer, { database: gateway.database, redis: gateway.redis });
}

/**
 * @typedef {object} Stack
 * @property {"embedded" | "postgres"} name
 * @property {typeof startGateway} start a new gateway on an empty store
 * @property {() => ReturnType<typeof startGateway>} gateway one gateway for the whole suite, started on first use
 */

/**
 * Declares a suite twice: on embedded SQLite, and on Postgres with Redis. `STACK=embedded` or
 * `STACK=postgres` in the environment picks one.
 * @param {string} title
 * @param {(stack: Stack) => void} suite
 * @param {import("./gateway.js").Flags} [flags] for `stack.gateway()`
 */
export function onBothStacks(title, suite, flags = {}) {
  const stacks = { embedded: startGateway, postgres: startPostgresGateway };
  const names = process.env.STACK ? [process.env.STACK] : Object.keys(stacks);
  for (const name of names) {
    const start = stacks[name];
    if (!start) throw new Error(`STACK must be embedded or postgres, not ${name}`);
    describe(`${title} (${name})`, () => suite({ name, start, gateway: shared(() => start(flags)) }));
  }
}

let names = 0;

/** A name that no other test of this file uses, for tests that share a gateway. */
export const unique = (prefix = "channel") => `${prefix}-${++names}`;
