// The services of docker-compose.yml, with its settings and its proxy configuration, as plain processes.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, onCleanup, range, request, scenario, token, until } from "../support/index.js";
import { startTopology } from "./compose.js";

const USERS = range(1, 8).map(String);
const { env, database, nodes, proxy } = await startTopology();
const apiKey = env.SEQGATE_API_KEY;
const tokenOf = (user) => token(user, {}, { key: env.SEQGATE_JWT_SECRET });

/** Repeats `step` until `stop()`, which waits for the last one and passes on its failure. */
function inBackground(step) {
  let running = true;
  const done = (async () => {
    while (running) {
      await step();
      await sleep(10);
    }
  })();
  done.catch(() => {});
  onCleanup(() => (running = false));
  return {
    stop() {
      running = false;
      return done;
    },
  };
}

/** A user's client that resumes from its last seq after every close, and keeps all that it is sent. */
async function follow(user) {
  const sockets = [];
  const events = () => sockets.flatMap((socket) => socket.events);
  const hello = { token: await tokenOf(user), clientId: "tab", autoAck: true };
  const loop = inBackground(async () => {
    if (sockets.length > 0 && !sockets.at(-1).closure) return;
    const { seq: lastSeq = 0, mark: lastMark } = events().at(-1) ?? {};
    sockets.push(await until(() => connect(proxy, { ...hello, lastSeq, lastMark })));
  });
  return { user, sockets, events, ...loop };
}

/** Publishes to each user in turn, through `send`, and keeps the ids that were confirmed. */
function publishThrough(name, send) {
  const confirmed = [];
  const loop = inBackground(async () => {
    const event = {
      channel: `user:${USERS[confirmed.length % USERS.length]}`,
      type: "tick",
      id: `${name}-${confirmed.length}`,
    };
    await send(event);
    confirmed.push(event);
  });
  return { confirmed, ...loop };
}

scenario("a rolling restart of both nodes under publishing loses nothing", async () => {
  const app = await database.connect();
  const clients = await Promise.all(USERS.map(follow));
  const publishers = [
    publishThrough("http", (body) =>
      until(async () => (await request("POST", `${proxy.url}/events`, { token: apiKey, body })).status === 200),
    ),
    publishThrough("outbox", ({ channel, type, id }) =>
      app.query("select seqgate.publish($1, $2, '{}'::json, $3)", [channel, type, id]),
    ),
  ];
  const trafficFlows = async () => {
    const before = clients.map((client) => client.events().length);
    await until(() => clients.every((client, index) => client.events().length >= before[index] + 4));
  };

  for (const node of nodes) {
    await trafficFlows();
    await until(async () => (await request("GET", `${node.url}/admin/stats`, { token: apiKey })).body.connections > 0);
    assert.deepEqual(await node.child.kill("SIGTERM"), { code: 0, signal: null });
    await trafficFlows();
    await node.start();
    proxy.reload();
  }
  await trafficFlows();
  for (const publisher of publishers) await publisher.stop();

  for (const client of clients) {
    const theirs = publishers.map(({ confirmed }) =>
      confirmed.filter(({ channel }) => channel === `user:${client.user}`).map(({ id }) => id),
    );
    const total = theirs.flat().length;
    await until(() => client.events().length >= total);
    await client.stop();
    assert.deepEqual(
      client.events().map(({ seq }) => seq),
      range(1, total),
    );
    const ids = client.events().map(({ id }) => id);
    assert.deepEqual(
      ["http", "outbox"].map((way) => ids.filter((id) => id.startsWith(way))),
      theirs,
    );

    const closes = client.sockets.flatMap(({ closure }) => (closure ? [closure.code] : []));
    assert.deepEqual(new Set(closes), new Set([1012]), "each client was told of a restart, and was never just dropped");
    assert.deepEqual(
      client.sockets.flatMap((socket) => [...socket.ofType("$gap"), ...socket.ofType("$reset")]),
      [],
    );
  }
});

scenario("the proxy passes an event stream on at once, and logs no token, even with a node down", async () => {
  await nodes[0].child.kill();
  proxy.reload();
  const jwt = await tokenOf("streamer");
  const event = { channel: "user:streamer", type: "greeting" };
  await until(
    async () => (await request("POST", `${nodes[1].url}/events`, { token: apiKey, body: event })).status === 200,
  );

  for (let attempt = 0; attempt < 2; attempt++) {
    const response = await fetch(`${proxy.url}/sse?since=0&token=${jwt}`, { signal: AbortSignal.timeout(30_000) });
    let text = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      if ((text += chunk).includes('"greeting"')) break;
    }
    assert.match(text, /"greeting"/);
  }
  await until(() => proxy.logs().match(/GET \/sse 200/g)?.length === 2);
  assert.ok(!proxy.logs().includes(jwt));
});
