// Private Redis servers: single, Cluster and Sentinel. None of them keeps data on disk.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Cluster, Redis } from "ioredis";
import { certificates } from "./certificates.js";
import { onCleanup, tempDir, thisScope } from "./cleanup.js";
import { freePort } from "./ports.js";
import { Child, findProgram } from "./process.js";
import { until } from "./until.js";

/** Keeps an ioredis client quiet while its server is down, and closes it afterwards. */
function adopt(client) {
  client.on("error", () => {});
  onCleanup(() => client.disconnect());
  return client;
}

class RedisServer {
  #inOwnScope = thisScope();

  constructor(fields) {
    Object.assign(this, fields);
    this.url = this.urlWith({});
    const tls = this.tls && { ca: readFileSync(this.tls.ca) };
    /** An ioredis client, which reconnects after a restart. */
    this.client = adopt(new Redis({ host: "127.0.0.1", port: this.port, password: this.password, tls, lazyConnect: true, retryStrategy: () => 50, maxRetriesPerRequest: 200 }));
  }

  /** The URL with another port (a proxy's, say) or password. */
  urlWith({ port = this.port, password = this.password }) {
    return `${this.tls ? "rediss" : "redis"}://${password ? `:${encodeURIComponent(password)}@` : ""}127.0.0.1:${port}`;
  }

  /** Starts the server, empty, on the same port as before. */
  async start() {
    rmSync(join(this.dir, "dump.rdb"), { force: true });
    this.child = this.#inOwnScope(() => new Child(findProgram("redis-server"), this.args, { cwd: this.dir }));
    await this.child.printed(/Ready to accept connections|Sentinel ID is/);
  }

  stop() {
    return this.child.kill();
  }

  /** Kills the server and brings it back empty. */
  async restart() {
    await this.stop();
    await this.start();
  }
}

/**
 * @param {{ password?: string, tls?: boolean, args?: (string | number)[] }} [options]
 *   With `tls`, `server.tls.ca` is the path of the CA.
 * @returns {Promise<RedisServer>} with `url`, `port`, `client` and `child`
 */
export async function startRedis({ password, tls = false, args = [] } = {}) {
  const port = await freePort();
  const files = tls ? await certificates() : undefined;
  const listen = files
    ? ["--port", 0, "--tls-port", port, "--tls-cert-file", files.cert, "--tls-key-file", files.key, "--tls-auth-clients", "no"]
    : ["--port", port];
  const auth = password ? ["--requirepass", password, "--masterauth", password] : [];
  const all = ["--bind", "127.0.0.1", "--save", "", "--repl-diskless-sync-delay", 0, ...listen, ...auth, ...args];
  const server = new RedisServer({ port, password, tls: files, dir: tempDir("redis"), args: all });
  await server.start();
  return server;
}

/** Three masters. `url` is the `redis+cluster://` form, and `client` follows redirections. */
export async function startRedisCluster() {
  const slots = [[0, 5460], [5461, 10922], [10923, 16383]];
  const nodes = [];
  for (const [index, [first, last]] of slots.entries()) {
    const busPort = await freePort();
    const node = await startRedis({ args: ["--cluster-enabled", "yes", "--cluster-port", busPort] });
    await node.client.cluster("ADDSLOTSRANGE", first, last);
    await node.client.cluster("SET-CONFIG-EPOCH", index + 1);
    for (const earlier of nodes) await earlier.client.cluster("MEET", "127.0.0.1", node.port, busPort);
    nodes.push(node);
  }
  for (const node of nodes) await until(async () => (await node.client.cluster("INFO")).includes("cluster_state:ok"));
  const client = adopt(new Cluster(nodes.map(({ port }) => ({ host: "127.0.0.1", port }))));
  return { nodes, client, url: `redis+cluster://${nodes.map(({ port }) => `127.0.0.1:${port}`).join(",")}` };
}

/**
 * A master, its replica and one sentinel. `url` is the `redis+sentinel://` form.
 * `failOver()` kills the master and waits for the sentinel to promote the replica, which becomes `master`.
 */
export async function startRedisSentinel({ password } = {}) {
  const master = await startRedis({ password });
  const replica = await startRedis({ password, args: ["--replicaof", "127.0.0.1", master.port] });
  await until(async () => (await master.client.info("replication")).includes("state=online"));

  const dir = tempDir("sentinel");
  const port = await freePort();
  const config = ["bind 127.0.0.1", `port ${port}`, `sentinel monitor main 127.0.0.1 ${master.port} 1`];
  config.push("sentinel down-after-milliseconds main 2000", "sentinel failover-timeout main 5000");
  if (password) config.push(`sentinel auth-pass main ${password}`);
  writeFileSync(join(dir, "sentinel.conf"), `${config.join("\n")}\n`);
  const sentinel = new RedisServer({ port, dir, args: [join(dir, "sentinel.conf"), "--sentinel"] });
  await sentinel.start();
  await sentinel.child.printed(/\+slave/);

  return {
    master,
    sentinel,
    url: `redis+sentinel://${password ? `:${encodeURIComponent(password)}@` : ""}127.0.0.1:${port}/main`,
    async failOver() {
      await master.stop();
      await sentinel.child.printed(/\+switch-master/);
      this.master = replica;
    },
  };
}
