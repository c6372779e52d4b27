// A publisher and a subscriber that survive failures the way the contract asks of any client.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { onCleanup } from "./cleanup.js";
import { openSocket } from "./socket.js";
import { until } from "./until.js";

/**
 * Publishes until a node confirms, moving to the next after a lost connection or a retryable refusal.
 * The events need ids. Returns the answer's body.
 */
export async function publishPatiently(nodes, body) {
  let attempts = 0;
  const answer = await until(async () => {
    const answer = await nodes[attempts++ % nodes.length].post("/events", body);
    if (answer.body.retryable) throw new Error(answer.text);
    return answer;
  });
  assert.equal(answer.status, 200, answer.text);
  return answer.body;
}

/**
 * Follows a channel from its start. After each loss it goes to the next node with `lastSeq` and
 * `lastMark`. It filters nothing, so `events` shows any repeat or hole.
 */
export function follow(nodes, channel) {
  const sockets = [];
  const events = () => sockets.flatMap((socket) => socket.events);
  let stopped = false;
  onCleanup(() => (stopped = true));

  (async () => {
    for (let attempts = 0; !stopped; await sleep(25)) {
      const node = nodes[attempts++ % nodes.length];
      const socket = await openSocket(node).catch(() => undefined);
      if (!socket) continue;
      const last = events().at(-1);
      sockets.push(socket);
      socket.send({ type: "hello", token: node.apiKey });
      socket.send({ type: "subscribe", channel, lastSeq: last?.seq ?? 0, lastMark: last?.mark });
      if (stopped) socket.ws.terminate();
      await new Promise((resolve) => socket.ws.once("close", resolve));
    }
  })();

  return {
    sockets,
    /** Waits for `count` events, and returns all that came. */
    async received(count, timeout) {
      await until(() => assert.ok(events().length >= count, `${events().length} came`) ?? true, { what: `${count} events`, timeout });
      return events();
    },
  };
}

/** Checks that `events` are numbered 1, 2, 3… and have exactly these ids, naming the first that differs. */
export function assertLog(events, ids) {
  const wrong = events.findIndex((event, index) => event.seq !== index + 1 || event.id !== ids[index]);
  assert.equal(wrong, -1, `event ${wrong + 1} should be ${ids[wrong]}, but is ${JSON.stringify(events[wrong])?.slice(0, 300)}`);
  assert.equal(events.length, ids.length);
}

/** Makes every commit on a Postgres store wait, so that a test can act while one is in flight. */
export async function holdCommits(database) {
  const holder = await database.connect();
  await holder.query("begin; lock table seqgate.channels in share mode");
  const waiters = "select from pg_locks where not granted and relation = 'seqgate.channels'::regclass";
  return {
    inFlight: () => until(async () => (await holder.query(waiters)).rowCount > 0, { what: "a waiting commit", interval: 10 }),
    release: () => holder.query("rollback"),
  };
}
