// The ways in other than HTTP, as an app uses them.
import { GATEWAY_BIN } from "./gateway.js";
import { tempDir } from "./cleanup.js";
import { createDatabase } from "./postgres.js";
import { runOk } from "./process.js";

/** The stream that a gateway with Redis reads by default. */
export const STREAM = "seqgate:outbox";

/** `XADD`s an object's fields with an ioredis client, and returns the entry's id. */
export const xadd = (client, fields, stream = STREAM) => client.xadd(stream, "*", ...Object.entries(fields).flat());

/** A new database that holds only an outbox, for `--outbox-url`. It is on `server`, or the shared one. */
export async function createOutboxDatabase(server) {
  const database = await (server?.createDatabase() ?? createDatabase());
  await runOk(GATEWAY_BIN, ["migrate", "--outbox-url", database.url], { cwd: tempDir("cwd") });
  return database;
}

/** Inserts outbox rows whose ids are the numbers from `first` to `last`. */
export function fillOutbox(database, channel, first, last) {
  const sql = `insert into seqgate.outbox (channel, type, payload, id)
    select $1, 'tick', json_build_object('n', n), n from generate_series($2::int, $3::int) n order by n`;
  return database.query(sql, [channel, first, last]);
}

export const outboxSize = (database) => database.value("select count(*)::int from seqgate.outbox");
