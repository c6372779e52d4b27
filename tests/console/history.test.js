// The figures behind the page's charts.
import assert from "node:assert/strict";
import { test } from "node:test";
import { History } from "../../gateway/console/history.js";

/** Adds a node's answer at `second`. */
function answer(history, second, node, { published = 0, connections = 0, startedAt = -60, roster = ["a", "b"] } = {}) {
  const stats = {
    node,
    nodes: roster.map((name) => ({ name })),
    uptimeSeconds: second - startedAt,
    connections,
    subscriptions: 0,
    unacked: 0,
    totals: { published, duplicates: 0, sent: 0, acked: 0, requests: 0, errors: 0 },
    outbox: { unprocessed: 3 },
    streams: [{ lag: 4 }, { lag: 5 }],
  };
  return history.add(stats, second * 1000);
}

test("a rate is the growth of a counter per second, so the first answer draws nothing", () => {
  const history = new History();
  answer(history, 0, "a", { published: 1000 });
  answer(history, 2, "a", { published: 1100 });
  assert.deepEqual(
    history.points.map(({ published }) => published),
    [50],
  );
});

test("a restart draws no false rate", () => {
  const history = new History();
  answer(history, 0, "a", { published: 1000 });
  answer(history, 2, "a", { published: 5, startedAt: 1 });
  answer(history, 3, "a", { published: 25, startedAt: 1 });
  assert.deepEqual(
    history.points.map(({ published }) => published),
    [20],
  );
});

test("nodes that answer in turn are added up, but what they share counts once", () => {
  const history = new History();
  answer(history, 0, "a", { published: 1_000_000, connections: 7 });
  answer(history, 1, "b", { published: 0, connections: 2 });
  answer(history, 2, "a", { published: 1_000_020, connections: 7 });
  const { published, connections, outbox, streamLag } = answer(history, 3, "b", { published: 60, connections: 2 });
  assert.deepEqual(
    { published, connections, outbox, streamLag },
    { published: 40, connections: 9, outbox: 3, streamLag: 9 },
  );
});

test("a node that has left stops counting at once", () => {
  const history = new History();
  answer(history, 0, "b", { connections: 2 });
  assert.equal(answer(history, 1, "a", { connections: 7, roster: ["a"] }).connections, 7);
});

test("a silent node and old points are forgotten", () => {
  const history = new History();
  answer(history, 0, "b", { connections: 2 });
  for (let second = 1; second <= 1000; second++) answer(history, second, "a", { connections: 7 });
  assert.deepEqual(history.nodes, ["a"]);
  assert.equal(history.points.at(-1).connections, 7);
  assert.equal(history.points.length, 301);
});
