import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { tempDir } from "./cleanup.js";
import { freePort } from "./ports.js";
import { Child, findProgram, unprivileged } from "./process.js";

/**
 * PgBouncer, with its default settings, in front of every database of a server that has no password.
 * Connect with `database.urlWith({ port: bouncer.port })`.
 */
export async function startPgBouncer(postgres, { mode = "session" } = {}) {
  const dir = tempDir("pgbouncer");
  const port = await freePort();
  const config = [
    "[databases]",
    `* = host=127.0.0.1 port=${postgres.port} user=postgres`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    `pool_mode = ${mode}`,
    // In session mode every connection of every node holds a server connection.
    "default_pool_size = 100",
  ];
  writeFileSync(join(dir, "pgbouncer.ini"), `${config.join("\n")}\n`);
  const child = new Child(findProgram("pgbouncer"), [join(dir, "pgbouncer.ini")], unprivileged());
  await child.printed(/process up/);
  return { port, child };
}
