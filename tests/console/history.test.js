// The figures behind the page's charts.
import assert from "node:assert/strict";
import { test } from "node:test";
import { History } from "../../gateway/console/history.js";

const stats = (node, published, connections = 0) => ({
  node,
  connections,
  subscriptions: 0,
  unacked: 0,
  totals: { published, duplicates: 0, sent: 0, acked: 0, requests: 0, errors: 0 },
  outbox: { unprocessed: 3 },
  streams: [{ lag: 4 }, { lag: 5 }],
});

test("a rate is the growth of a counter per second", () => {
  const history = new History();
  assert.equal(history.add(stats("a", 1000), 0).published, 0);
  assert.equal(history.add(stats("a", 1100), 2000).published, 50);
});

test("a restart shows no negative rate", () => {
  const history = new History();
  history.add(stats("a", 1000), 0);
  assert.equal(history.add(stats("a", 5), 1000).published, 0);
  assert.equal(history.add(stats("a", 25), 2000).published, 20);
});

test("nodes that answer in turn are added up, but what they share counts once", () => {
  const history = new History();
  history.add(stats("a", 1_000_000, 7), 0);
  history.add(stats("b", 0, 2), 1000);
  history.add(stats("a", 1_000_020, 7), 2000);
  const { published, connections, outbox, streamLag } = history.add(stats("b", 60, 2), 3000);
  assert.deepEqual(
    { published, connections, outbox, streamLag },
    { published: 40, connections: 9, outbox: 3, streamLag: 9 },
  );
});

test("a silent node and old points are forgotten", () => {
  const history = new History();
  history.add(stats("b", 0, 2), 0);
  for (let second = 1; second <= 1000; second++) history.add(stats("a", second, 7), second * 1000);
  assert.deepEqual(history.nodes, ["a"]);
  assert.equal(history.points.at(-1).connections, 7);
  assert.equal(history.points.length, 301);
});
