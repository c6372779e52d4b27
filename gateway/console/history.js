// Turns successive answers of /admin/stats into the points of the charts.
//
// Counters belong to the node that answered, and behind a load balancer that changes from one request to the next.
// So each node's rates come from its own previous answer, and a point is the sum over the nodes heard from lately.

/** @import { Stats } from "./admin.js" */

const RATES = /** @type {const} */ (["published", "duplicates", "sent", "acked", "requests", "errors"]);
const GAUGES = /** @type {const} */ (["connections", "subscriptions", "unacked"]);
const KEPT_MS = 5 * 60_000;
const NODE_SILENCE_MS = 15_000;

/** @typedef {(typeof RATES)[number] | (typeof GAUGES)[number]} PerNode */
/** @typedef {Record<PerNode | "outbox" | "streamLag" | "at", number>} Point */
/** @typedef {{ at: number, stats: Stats, values: Record<PerNode, number>, hasRates: boolean }} Sample */

/** @param {Stats} stats @param {number} at @param {Stats | undefined} previous @returns {Sample} */
function sample(stats, at, previous) {
  const sameRun =
    previous !== undefined &&
    previous.uptimeSeconds < stats.uptimeSeconds &&
    RATES.every((name) => previous.totals[name] <= stats.totals[name]);
  const values = /** @type {Record<PerNode, number>} */ ({});
  for (const name of GAUGES) values[name] = stats[name];
  for (const name of RATES) {
    values[name] = sameRun
      ? (stats.totals[name] - previous.totals[name]) / (stats.uptimeSeconds - previous.uptimeSeconds)
      : 0;
  }
  return { at, stats, values, hasRates: sameRun };
}

export class History {
  /** Oldest first. A rate takes two answers, so the first makes no point. @type {Point[]} */
  points = [];
  /** @type {Map<string, Sample>} */
  #latest = new Map();

  /** The nodes that the newest point covers. */
  get nodes() {
    return [...this.#latest.keys()].sort();
  }

  /** @param {Stats} stats @param {number} at Milliseconds. @returns {Point} */
  add(stats, at) {
    const previous = this.#latest.get(stats.node)?.stats;
    for (const [node, { at: heard }] of this.#latest) {
      if (at - heard > NODE_SILENCE_MS || !stats.nodes.some(({ name }) => name === node)) this.#latest.delete(node);
    }
    const samples = [...this.#latest.set(stats.node, sample(stats, at, previous)).values()];
    const streamLag = stats.streams.reduce((sum, stream) => sum + stream.lag, 0);
    const point = /** @type {Point} */ ({ at, outbox: stats.outbox.unprocessed, streamLag });
    for (const name of [...RATES, ...GAUGES]) point[name] = samples.reduce((sum, { values }) => sum + values[name], 0);
    this.points = this.points.filter((kept) => at - kept.at <= KEPT_MS);
    if (samples.some(({ hasRates }) => hasRates)) this.points.push(point);
    return point;
  }
}
