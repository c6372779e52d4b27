// Whether notifications are flowing, at a glance.

import { Chart } from "./chart.js";
import { card, code, fact, fill, h, heading, pill } from "./dom.js";
import { compact, count, duration, mebibytes, percent, plural } from "./format.js";
import { History } from "./history.js";

/** @import { Stats } from "./admin.js" */
/** @import { Point } from "./history.js" */
/** @import { View } from "./main.js" */

/** @param {string} label @param {string} value @param {string} detail @param {boolean} [alarming] */
const tile = (label, value, detail, alarming) =>
  h(
    "div",
    { className: alarming ? "card tile alarming" : "card tile" },
    h("dt", {}, label),
    h("dd", { className: "figure" }, value),
    h("dd", { className: "hint" }, detail),
  );

/** @param {Stats} stats @param {Point} point @param {boolean} hasRates */
function tiles(stats, point, hasRates) {
  const raised = (/** @type {string} */ name) => stats.alerts.some((alert) => alert.name === name);
  const { unprocessed, oldestAgeSeconds } = stats.outbox;
  const oldest = unprocessed ? `oldest ${duration(oldestAgeSeconds)}` : "nothing waits";
  return [
    tile("Published", hasRates ? compact(point.published) : "…", "events a second"),
    tile("Sent", hasRates ? compact(point.sent) : "…", "events a second"),
    tile("Connections", compact(point.connections), plural(point.subscriptions, "subscription")),
    tile("Unacked", compact(point.unacked), "sent, not yet acked"),
    tile("Outbox", compact(unprocessed), oldest, raised("outbox_stalled")),
    tile(
      "Dead letters",
      compact(stats.deadLetters),
      stats.deadLetters ? "to retry or delete" : "none",
      raised("dead_letters"),
    ),
  ];
}

/** @param {boolean} up */
const upOrDown = (up) => (up ? pill("good", "up") : pill("bad", "down"));

/** @param {Stats} stats */
const storage = (stats) => [
  fact(stats.store.kind === "postgres" ? "Postgres" : "SQLite", upOrDown(stats.store.up)),
  fact("Redis", stats.redis ? upOrDown(stats.redis.up) : pill("plain", "not used")),
  fact("Ids held", count(stats.retainedIds)),
  ...stats.streams.map(({ name, lag, pending }) =>
    fact(`Stream ${name}`, `${count(lag)} behind, ${count(pending)} pending`),
  ),
];

/** @param {Stats} stats */
const thisNode = ({ node, uptimeSeconds, memoryBytes, totals, duplicateRate }) => [
  fact("Name", node),
  fact("Running for", duration(uptimeSeconds)),
  fact("Memory", mebibytes(memoryBytes)),
  fact("Duplicates dropped", `${count(totals.duplicates)} (${percent(duplicateRate)})`),
  fact("Announced", `${plural(totals.gaps, "gap")}, ${plural(totals.resets, "reset")}`),
];

const newCharts = () => [
  new Chart("Events a second", [
    { label: "Published", key: "published", colour: "blue" },
    { label: "Sent", key: "sent", colour: "green" },
    { label: "Acked", key: "acked", colour: "amber" },
    { label: "Duplicates", key: "duplicates", colour: "red" },
  ]),
  new Chart("Waiting", [
    { label: "Outbox", key: "outbox", colour: "blue" },
    { label: "Stream lag", key: "streamLag", colour: "green" },
    { label: "Unacked", key: "unacked", colour: "amber" },
  ]),
  new Chart("Clients", [
    { label: "Connections", key: "connections", colour: "blue" },
    { label: "Subscriptions", key: "subscriptions", colour: "green" },
  ]),
  new Chart("Requests a second", [
    { label: "Requests", key: "requests", colour: "blue" },
    { label: "Errors", key: "errors", colour: "red" },
  ]),
];

/** @returns {View} */
export function overview() {
  const history = new History();
  const charts = newCharts();
  const top = h("div");
  const figures = h("dl", { className: "tiles" });
  const [stores, nodes, node, settings] = Array.from({ length: 4 }, () => h("dl", { className: "facts" }));
  /** The node described in detail stays the same while a load balancer takes turns among several. */
  let described = "";

  return {
    root: h(
      "div",
      { className: "stack" },
      top,
      figures,
      h("div", { className: "two-up" }, ...charts.map((chart) => chart.root)),
      h(
        "div",
        { className: "three-up" },
        card("Storage", stores),
        card("Connections by node", nodes),
        card("Node", node),
      ),
      h("details", { className: "card settings" }, h("summary", {}, "Settings in force"), settings),
    ),
    onStats(stats) {
      const point = history.add(stats, Date.now());
      const heard = history.nodes;
      const scope =
        heard.length < stats.nodes.length
          ? `Traffic of ${heard.join(", ")} only, out of ${stats.nodes.length} nodes.`
          : `Live traffic of ${plural(heard.length, "node")}, sampled every second.`;
      fill(top, heading("Overview", scope));
      fill(figures, ...tiles(stats, point, history.points.includes(point)));
      for (const chart of charts) chart.show(history.points.length > 0 ? history.points : [point]);
      fill(stores, ...storage(stats));
      fill(nodes, ...stats.nodes.map(({ name, connections }) => fact(name, count(connections))));
      if (!heard.includes(described)) described = stats.node;
      if (described !== stats.node) return;
      fill(node, ...thisNode(stats));
      fill(settings, ...Object.entries(stats.settings).map(([name, value]) => fact(`--${name}`, code(value))));
    },
  };
}
