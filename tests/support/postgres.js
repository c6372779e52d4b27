// A private Postgres server on a loopback port.
import { chmodSync, chownSync, copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { delimiter, join } from "node:path";
import pg from "pg";
import { certificates } from "./certificates.js";
import { onCleanup, shared, tempDir, thisScope } from "./cleanup.js";
import { freePort } from "./ports.js";
import { Child, findProgram, runOk, unprivileged } from "./process.js";

/** The path of `initdb`, `pg_dump` and the like: beside an `initdb` on the PATH, or where Debian keeps them. */
export function postgresProgram(name) {
  const chosen = process.env.PATH.split(delimiter).filter((dir) => existsSync(join(dir, "initdb")));
  const root = "/usr/lib/postgresql";
  const newestFirst = existsSync(root) ? readdirSync(root).sort((a, b) => b - a) : [];
  return findProgram(name, [...chosen, ...newestFirst.map((version) => join(root, version, "bin"))]);
}

/** One database of a server. */
export class Database {
  constructor(server, name) {
    this.server = server;
    this.name = name;
    this.url = this.urlWith({});
  }

  /** The URL with another port (a proxy's, say), user or password. */
  urlWith({ port = this.server.port, user = "postgres", password = this.server.password }) {
    return `postgres://${user}${password ? `:${encodeURIComponent(password)}` : ""}@127.0.0.1:${port}/${this.name}`;
  }

  /** A `pg` client of its own, for transactions. Takes the options of `urlWith`. */
  async connect(options = {}) {
    const ssl = this.server.tls ? { ca: readFileSync(this.server.tls.ca) } : false;
    const client = new pg.Client({ connectionString: this.urlWith(options), ssl });
    // Tests stop servers under idle clients; a query in flight still rejects.
    client.on("error", () => {});
    await client.connect();
    onCleanup(() => client.connection.stream.destroy());
    return client;
  }

  /** Runs SQL on a new connection, so it works across restarts. Returns the (last statement's) rows. */
  async query(sql, values) {
    const client = await this.connect();
    try {
      return [await client.query(sql, values)].flat().at(-1).rows;
    } finally {
      await client.end();
    }
  }

  /** The first column of the first row. */
  async value(sql, values) {
    return Object.values((await this.query(sql, values))[0])[0];
  }
}

class Postgres {
  #databases = 0;

  constructor(fields) {
    Object.assign(this, fields);
    /** The `postgres` database, for statements about the server. */
    this.admin = new Database(this, "postgres");
  }

  /** Starts the server, on the same port and data as before. */
  async start() {
    const settings = Object.entries(this.settings).flatMap(([name, value]) => ["-c", `${name}=${value}`]);
    const args = ["-D", this.dataDir, "-p", this.port, ...settings];
    this.child = this.inOwnScope(() => new Child(postgresProgram("postgres"), args, { ...unprivileged(), endWith: "SIGQUIT" }));
    await this.child.printed(/ready to accept (read-only )?connections/);
  }

  /** A clean shutdown that ends open sessions. */
  stop() {
    return this.child.kill("SIGINT");
  }

  /** Ends every server process with no checkpoint, so the next start runs crash recovery. */
  crash() {
    return this.child.kill("SIGQUIT");
  }

  async restart() {
    await this.stop();
    await this.start();
  }

  /** A new database, empty or a copy of the idle database `template`. */
  async createDatabase({ name = `db${++this.#databases}`, template } = {}) {
    await this.admin.query(`create database "${name}"${template ? ` template "${template.name}"` : ""}`);
    return new Database(this, name);
  }
}

/**
 * Starts a server whose superuser is `postgres`. fsync is off: tests end processes, not the machine.
 * @param {{ password?: string, tls?: boolean, settings?: Record<string, string | number> }} [options]
 *   With `tls`, plain connections are refused and `server.tls.ca` is the path of the CA.
 * @returns {Promise<Postgres>} with `port`, `dataDir` and `child`
 */
export async function startPostgres({ password, tls = false, settings = {} } = {}) {
  const dir = tempDir("postgres");
  const dataDir = join(dir, "data");
  const owner = unprivileged();
  const handOver = (path) => owner.uid !== undefined && chownSync(path, owner.uid, owner.gid);
  handOver(dir);
  const initdb = ["-D", dataDir, ..."-U postgres -A trust -E UTF8 --locale=C --no-sync".split(" ")];
  if (password) {
    writeFileSync(join(dir, "password"), password);
    initdb.push("--pwfile", join(dir, "password"));
  }
  await runOk(postgresProgram("initdb"), initdb, { ...owner, timeout: 120_000 });
  const rule = `${tls ? "hostssl" : "host"} all,replication all 127.0.0.1/32 ${password ? "scram-sha-256" : "trust"}\n`;
  writeFileSync(join(dataDir, "pg_hba.conf"), rule);

  const files = tls ? await certificates() : undefined;
  for (const [from, name] of files ? [[files.cert, "server.crt"], [files.key, "server.key"]] : []) {
    copyFileSync(from, join(dataDir, name));
    chmodSync(join(dataDir, name), 0o600);
    handOver(join(dataDir, name));
  }
  const defaults = {
    listen_addresses: "127.0.0.1",
    unix_socket_directories: "",
    max_connections: 200,
    shared_buffers: "32MB",
    dynamic_shared_memory_type: "mmap",
    fsync: "off",
    ssl: tls ? "on" : "off",
  };
  const port = await freePort();
  const server = new Postgres({ port, dataDir, password, tls: files, settings: { ...defaults, ...settings }, inOwnScope: thisScope() });
  await server.start();
  return server;
}

/** One server for the whole file. Tests that stop a server start their own. */
export const sharedPostgres = shared(() => startPostgres());

/** A new, empty database on the file's shared server. */
export const createDatabase = async () => (await sharedPostgres()).createDatabase();
