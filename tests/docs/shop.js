// The app that the SQL snippets assume.
import { createDatabase, postgresProgram, runOk, until } from "../support/index.js";

/** A database with order 123 in it. */
export async function shopDatabase() {
  const database = await createDatabase();
  await database.query("create table orders (id integer, state text); insert into orders values (123, 'new')");
  return database;
}

export const psql = (url, input) => runOk(postgresProgram("psql"), ["--no-psqlrc", "--set=ON_ERROR_STOP=1", url], { input });

/** Waits until user 42's channel has `count` events, and returns them all. */
export async function eventsOf42(gateway, count) {
  await until(async () => (await gateway.head("user:42")) >= count);
  return gateway.history("user:42");
}
