// A line chart of the last few minutes. The legend shows the newest values, or those under the pointer.

import { card, fill, h } from "./dom.js";
import { compact, duration } from "./format.js";

/** @import { Point } from "./history.js" */
/** @typedef {{ label: string, key: keyof Point, colour: "blue" | "green" | "amber" | "red" }} Series */

const SIZE = 100;
const SHORTEST_SPAN_MS = 30_000;
/** Points further apart are not joined: the gateway did not answer, or the tab slept. */
const BREAK_MS = 5000;

/** @param {string} tag @param {Record<string, string>} attributes */
function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** A round number at or above `value`, whose half is round too. @param {number} value */
function axisTop(value) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return magnitude * ([2, 4, 6, 8].find((step) => step * magnitude >= value) ?? 10);
}

/** @param {Point[]} points */
function unbrokenRuns(points) {
  /** @type {Point[][]} */
  const runs = [];
  points.forEach((point, index) => {
    if (index === 0 || point.at - points[index - 1].at > BREAK_MS) runs.push([]);
    runs[runs.length - 1].push(point);
  });
  return runs;
}

export class Chart {
  #series;
  #plot = svg("svg", { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", "aria-hidden": "true" });
  #legend = h("ul", { className: "legend" });
  #valueAxis = h("div", { className: "value-axis", ariaHidden: "true" });
  #timeAxis = h("div", { className: "time-axis", ariaHidden: "true" });
  /** @type {Point[]} */
  #points = [];
  /** Where the pointer is, from 0 at the left edge to 1. @type {number | undefined} */
  #pointer;

  /** @param {string} title @param {Series[]} series */
  constructor(title, series) {
    this.#series = series;
    this.root = card(title, this.#legend, h("div", { className: "plot" }, this.#valueAxis, this.#plot, this.#timeAxis));
    this.root.classList.add("chart");
    this.#plot.onpointermove = ({ clientX }) => {
      const { left, width } = this.#plot.getBoundingClientRect();
      this.#pointer = (clientX - left) / width;
      this.show(this.#points);
    };
    this.#plot.onpointerleave = () => {
      this.#pointer = undefined;
      this.show(this.#points);
    };
  }

  /** @param {Point[]} points Oldest first. */
  show(points) {
    this.#points = points;
    const newest = points.at(-1);
    if (!newest) return;
    const span = Math.max(newest.at - points[0].at, SHORTEST_SPAN_MS);
    const top = axisTop(Math.max(...this.#series.flatMap(({ key }) => points.map((point) => point[key]))));
    const x = (/** @type {Point} */ point) => SIZE * (1 - (newest.at - point.at) / span);
    const distance = (/** @type {Point} */ point) => Math.abs(x(point) - SIZE * (this.#pointer ?? 1));
    const chosen = points.reduce((best, point) => (distance(point) < distance(best) ? point : best));

    const shapes = [svg("path", { class: "grid", d: [0, SIZE / 2, SIZE].map((y) => `M0 ${y}H${SIZE}`).join("") })];
    for (const { key, colour } of [...this.#series].reverse()) {
      for (const run of unbrokenRuns(points)) {
        const line = run
          .map((point) => `${x(point).toFixed(2)} ${(SIZE * (1 - point[key] / top)).toFixed(2)}`)
          .join("L");
        if (key === this.#series[0].key)
          shapes.push(svg("path", { class: `area ${colour}`, d: `M${x(run[0])} ${SIZE}L${line}V${SIZE}Z` }));
        shapes.push(svg("path", { class: `line ${colour}`, d: `M${line}h0` }));
      }
    }
    if (this.#pointer !== undefined) shapes.push(svg("path", { class: "cursor", d: `M${x(chosen)} 0V${SIZE}` }));
    this.#plot.replaceChildren(...shapes);

    fill(this.#valueAxis, ...[top, top / 2, 0].map((value) => h("span", {}, compact(value))));
    fill(this.#timeAxis, h("span", {}, `${duration(span / 1000)} ago`), h("span", {}, "now"));
    fill(
      this.#legend,
      ...this.#series.map(({ label, key, colour }) =>
        h("li", { className: colour }, `${label} `, h("b", {}, compact(chosen[key]))),
      ),
    );
  }
}
