// A table that is refreshed in place, a page at a time. At phone width each row becomes a block of labelled values.

import { messageOf } from "./admin.js";
import { fill, h, notice } from "./dom.js";

/** @import { Child } from "./dom.js" */
/**
 * @template Item
 * @typedef {{ title: string, cell: (item: Item) => Child, className?: string }} Column
 */

export const PAGE_SIZE = 50;

/** @template Item */
export class Listing {
  #source;
  #body = h("tbody");
  #table;
  #status = h("div");
  #previous = h("button", { type: "button" }, "Previous");
  #next = h("button", { type: "button" }, "Next");
  #pager = h("div", { className: "pager", hidden: true }, this.#previous, this.#next);
  /** The last key of each page before this one. @type {string[]} */
  #trail = [];
  /** @type {Map<string, HTMLTableRowElement>} */
  #rows = new Map();
  #newestRequest = 0;

  /**
   * @param {object} source
   * @param {Column<Item>[]} source.columns
   * @param {(item: Item) => string} source.key
   * @param {(after: string | undefined) => Promise<Item[]>} source.load More than `PAGE_SIZE` items say that a page follows.
   * @param {() => string} source.empty What to say when there are no items.
   */
  constructor(source) {
    this.#source = source;
    const titles = source.columns.map(({ title, className = "" }) => h("th", { scope: "col", className }, title));
    this.#table = h("table", { hidden: true }, h("thead", {}, h("tr", {}, ...titles)), this.#body);
    this.root = h("div", { className: "card listing" }, this.#status, this.#table, this.#pager);
    this.#previous.onclick = () => this.#turnTo(this.#trail.slice(0, -1));
    this.#next.onclick = () => this.#turnTo([...this.#trail, [...this.#rows.keys()][this.#rows.size - 1]]);
  }

  restart() {
    return this.#turnTo([]);
  }

  /** @returns {Promise<void>} */
  async refresh() {
    const request = ++this.#newestRequest;
    try {
      const items = await this.#source.load(this.#trail.at(-1));
      if (request !== this.#newestRequest) return;
      if (items.length === 0 && this.#trail.length > 0) return await this.#turnTo(this.#trail.slice(0, -1));
      this.#show(items.slice(0, PAGE_SIZE));
      this.#previous.disabled = this.#trail.length === 0;
      this.#next.disabled = items.length <= PAGE_SIZE;
      this.#pager.hidden = this.#previous.disabled && this.#next.disabled;
    } catch (error) {
      if (request === this.#newestRequest) fill(this.#status, notice("bad", messageOf(error)));
    }
  }

  /** @param {string[]} trail */
  #turnTo(trail) {
    this.#trail = trail;
    this.#next.disabled = true;
    return this.refresh();
  }

  /** Rows and cells that did not change are left alone, so a refresh never takes a button from under the pointer. @param {Item[]} items */
  #show(items) {
    const { columns, key, empty } = this.#source;
    const rows = new Map();
    for (const item of items) {
      const row = this.#rows.get(key(item)) ?? h("tr");
      const cells = columns.map(({ title, cell, className = "" }) => {
        const element = h("td", { className }, cell(item));
        element.dataset.label = title;
        return element;
      });
      fill(row, ...cells);
      rows.set(key(item), row);
    }
    for (const [name, row] of this.#rows) if (!rows.has(name)) row.remove();
    [...rows.values()].forEach((row, index) => {
      if (this.#body.children[index] !== row) this.#body.insertBefore(row, this.#body.children[index] ?? null);
    });
    this.#rows = rows;
    this.#table.hidden = items.length === 0;
    fill(this.#status, items.length === 0 && h("p", { className: "empty" }, empty()));
  }
}
