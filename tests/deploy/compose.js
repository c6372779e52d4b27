// docker-compose.yml as Compose would read it, and its services as plain processes on loopback ports.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import {
  Child,
  findProgram,
  freePort,
  GATEWAY_BIN,
  REPO_ROOT,
  request,
  runOk,
  startPostgres,
  startRedis,
  tempDir,
  thisScope,
  until,
} from "../support/index.js";

export const MAKE_ENV = join(REPO_ROOT, "deploy/compose/make-env.sh");
export const readRepoFile = (path) => readFileSync(join(REPO_ROOT, path), "utf8");

/** The variables of a new `.env`. */
export async function makeEnv(file = join(tempDir("env"), ".env")) {
  await runOk(MAKE_ENV, [file]);
  return Object.fromEntries(
    readFileSync(file, "utf8")
      .trim()
      .split("\n")
      .map((line) => line.split("=")),
  );
}

/** The services, with `${NAME:?error}` and `${NAME:-default}` filled in. */
export function composeServices(env) {
  const interpolate = (text) =>
    text.replace(/\$\{(\w+):([?-])([^}]*)\}/g, (_, name, operator, argument) => {
      if (!env[name] && operator === "?") throw new Error(`${name}: ${argument}`);
      return env[name] || argument;
    });
  const reviver = (_, value) => (typeof value === "string" ? interpolate(value) : value);
  return parse(readRepoFile("docker-compose.yml"), reviver, { merge: true }).services;
}

/** Replaces `from`, and fails if it is not there, so that no edit of a file leaves a container's address in a test. */
function replaced(text, from, to) {
  if (!text.includes(from)) throw new Error(`expected ${from} in:\n${text}`);
  return text.replaceAll(from, to);
}

const HEALTH_PATH = /HEALTHCHECK[^]*?:8080(\/\w+)/.exec(readRepoFile("Dockerfile"))[1];
const healthy = (url) =>
  until(async () => (await request("GET", url + HEALTH_PATH)).status === 200, { what: `${url} to be healthy` });

/** Like the image, it is started with no arguments and configured by its environment alone. */
async function startNode(name, environment, { postgres, redis }) {
  const address = `127.0.0.1:${await freePort()}`;
  const env = {
    ...environment,
    SEQGATE_LISTEN: address,
    SEQGATE_DATA_DIR: tempDir(name),
    SEQGATE_DATABASE_URL: replaced(environment.SEQGATE_DATABASE_URL, "@postgres:5432", `@127.0.0.1:${postgres.port}`),
    SEQGATE_REDIS_URL: replaced(environment.SEQGATE_REDIS_URL, "@redis:6379", `@127.0.0.1:${redis.port}`),
  };
  const inOwnScope = thisScope();
  const node = {
    name,
    address,
    url: `http://${address}`,
    async start() {
      node.child = inOwnScope(() => new Child(GATEWAY_BIN, [], { env, cwd: env.SEQGATE_DATA_DIR }));
      await node.child.printed(/is listening on/);
      await healthy(node.url);
    },
  };
  await node.start();
  return node;
}

async function startNginx(service, nodes) {
  const dir = tempDir("nginx");
  const address = `127.0.0.1:${await freePort()}`;
  const accessLog = join(dir, "access.log");
  const tempPaths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(
    (kind) => `${kind}_temp_path ${dir}/${kind};`,
  );
  const changes = [
    ...nodes.map((node) => [`server ${node.name}:8080`, `server ${node.address}`]),
    ["listen 8080", `listen ${address}`],
    ["worker_processes auto", "worker_processes 2"],
    ["/tmp/nginx.pid", join(dir, "nginx.pid")],
    ["/dev/stdout", accessLog],
    ["\nhttp {", `\nhttp { ${tempPaths.join(" ")}`],
  ];
  const mounted = readRepoFile(service.volumes[0].split(":")[0]);
  const config = join(dir, "nginx.conf");
  writeFileSync(
    config,
    changes.reduce((text, [from, to]) => replaced(text, from, to), mounted),
  );
  const child = new Child(findProgram("nginx"), ["-e", "stderr", "-c", config, "-g", "daemon off;"], {
    endWith: "SIGTERM",
  });
  const url = `http://${address}`;
  await healthy(url);
  return { url, reload: () => child.signal("SIGHUP"), logs: () => child.output + readFileSync(accessLog, "utf8") };
}

export async function startTopology() {
  const env = await makeEnv();
  const services = composeServices(env);
  const [postgres, redis] = await Promise.all([
    startPostgres({ password: services.postgres.environment.POSTGRES_PASSWORD }),
    startRedis({ password: services.redis.environment.REDISCLI_AUTH, args: services.redis.command.slice(1) }),
  ]);
  const database = await postgres.createDatabase({ name: services.postgres.environment.POSTGRES_DB });
  const gateways = Object.entries(services).filter(([, service]) => service.build);
  const nodes = await Promise.all(
    gateways.map(([name, { environment }]) => startNode(name, environment, { postgres, redis })),
  );
  return { env, database, nodes, proxy: await startNginx(services.proxy, nodes) };
}
