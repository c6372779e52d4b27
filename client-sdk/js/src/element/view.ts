/** The element's shadow tree. It is built from nodes and text alone, so no payload can become markup. */

import type { InboxItem, InboxState } from "../inbox/index.js";
import { STYLES } from "./styles.js";
import { type ItemText, type Labels, when } from "./wording.js";

const EDGE_PX = 8;

export interface Intents {
  select(item: InboxItem): void;
  toggle(item: InboxItem): void;
  markAllRead(): void;
  loadMore(): void;
}

function make<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, attributes: Record<string, string>, ...children: Node[]) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Rewriting the same text would make a screen reader say it again. */
function say(node: HTMLElement, text: string) {
  if (node.textContent !== text) node.textContent = text;
}

function bellIcon() {
  const namespace = "http://www.w3.org/2000/svg";
  const icon = document.createElementNS(namespace, "svg");
  const path = icon.appendChild(document.createElementNS(namespace, "path"));
  icon.setAttribute("viewBox", "0 0 24 24");
  icon.setAttribute("aria-hidden", "true");
  path.setAttribute("d", "M4 17.5h16l-2-3.5v-4.5a6 6 0 0 0-12 0V14zM10 21h4");
  return icon;
}

function createRow(first: InboxItem, intents: Intents) {
  let item = first;
  const status = make("span", { class: "spoken" });
  const title = make("span", { class: "title", dir: "auto", id: `title-${item.seq}` });
  const body = make("span", { class: "body", dir: "auto" });
  const time = make("time", { datetime: item.createdAt });
  const button = make("button", { class: "item", part: "item" }, status, title, body, time);
  const toggle = make("button", { class: "toggle", "aria-describedby": title.id });
  const node = make("li", {}, button, toggle);
  button.onclick = () => intents.select(item);
  toggle.onclick = () => intents.toggle(item);

  return {
    node,
    button,
    show(latest: InboxItem, text: ItemText, labels: Labels, language: string | undefined) {
      item = latest;
      const unread = item.readAt === null;
      node.classList.toggle("unread", unread);
      say(status, unread ? labels.unread : "");
      say(title, text.title);
      say(body, text.body ?? "");
      body.hidden = !text.body;
      say(time, when(item.createdAt, language));
      toggle.title = toggle.ariaLabel = unread ? labels.markRead : labels.markUnread;
    },
  };
}

export type View = ReturnType<typeof createView>;

export function createView(host: HTMLElement, intents: Intents) {
  const badge = make("span", { class: "badge", part: "badge", "aria-hidden": "true", hidden: "" });
  const bell = make(
    "button",
    { class: "bell", part: "bell", "aria-haspopup": "dialog", "aria-expanded": "false", "aria-controls": "panel" },
    bellIcon(),
    badge,
  );
  const heading = make("h2", { id: "heading" });
  const all = make("button", { class: "all" });
  const problem = make("p", { class: "problem", role: "alert", hidden: "" });
  const note = make("p", { class: "note" });
  const list = make("ul", { role: "list" });
  const more = make("button", { class: "more", hidden: "" });
  const panel = make(
    "div",
    { class: "panel", part: "panel", id: "panel", role: "dialog", "aria-labelledby": "heading", tabindex: "-1", hidden: "" },
    make("header", {}, heading, all),
    problem,
    make("div", { class: "scroll" }, note, list, more),
  );
  const announcement = make("span", { class: "spoken", role: "status" });
  let rows = new Map<string, ReturnType<typeof createRow>>();

  // A constructed sheet is allowed by a policy that forbids inline styles.
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(STYLES);
  const root = host.attachShadow({ mode: "open" });
  root.adoptedStyleSheets = [sheet];
  root.append(bell, panel, announcement);

  const closeIfOutside = (event: Event) => event.composedPath().includes(host) || setOpen(false);

  function setOpen(open: boolean) {
    panel.hidden = !open;
    bell.ariaExpanded = String(open);
    for (const name of ["pointerdown", "focusin"]) {
      document[open ? "addEventListener" : "removeEventListener"](name, closeIfOutside);
    }
    if (!open) return;
    // The panel hangs to the left of the bell, and moves over if that is off the screen.
    panel.style.translate = "";
    panel.style.translate = `${Math.max(0, EDGE_PX - panel.getBoundingClientRect().left)}px`;
    panel.focus();
  }

  bell.onclick = () => setOpen(panel.hidden === true);
  all.onclick = () => all.ariaDisabled === "true" || intents.markAllRead();
  more.onclick = () => intents.loadMore();

  host.addEventListener("keydown", (event) => {
    if (panel.hidden) return;
    const buttons = [...rows.values()].map(({ button }) => button);
    const at = [...rows.values()].findIndex(({ node }) => node.contains(root.activeElement));
    const last = buttons.length - 1;
    const moves: Record<string, HTMLElement | undefined> = {
      ArrowDown: buttons[Math.min(at + 1, last)],
      ArrowUp: buttons[at < 0 ? last : Math.max(at - 1, 0)],
      Home: buttons[0],
      End: buttons[last],
      Escape: bell,
    };
    const target = moves[event.key];
    if (!target) return;
    event.preventDefault();
    if (target === bell) setOpen(false);
    target.focus();
  });

  /** Rows keep their nodes and are never moved, so news does not take the focus from a reader. */
  const showItems = (items: readonly InboxItem[], labels: Labels, format: (item: InboxItem) => ItemText) => {
    const language = host.closest("[lang]")?.getAttribute("lang") || undefined;
    const before = rows;
    rows = new Map();
    for (const item of items) {
      const key = `${item.channel} ${item.seq} ${item.mark}`;
      const row = before.get(key) ?? createRow(item, intents);
      row.show(item, format(item), labels, language);
      rows.set(key, row);
    }
    for (const [key, { node }] of before) if (!rows.has(key)) node.remove();
    let next = list.firstChild;
    for (const { node } of rows.values()) {
      if (node === next) next = node.nextSibling;
      else list.insertBefore(node, next);
    }
  };

  return {
    close: () => setOpen(false),

    show({ items, unread, hasMore, loading, error }: InboxState, labels: Labels, format: (item: InboxItem) => ItemText) {
      const focused = root.activeElement;
      const shown = rows.size;
      const summary = `${labels.heading}, ${labels.unreadCount(unread)}`;
      bell.ariaLabel = unread > 0 ? summary : labels.heading;
      say(announcement, unread > 0 ? summary : "");
      say(badge, unread > 99 ? "99+" : String(unread));
      badge.hidden = unread === 0;
      say(heading, labels.heading);
      say(all, labels.markAllRead);
      all.ariaDisabled = String(unread === 0);
      problem.hidden = !error;
      say(problem, error ? labels.failed : "");
      say(note, loading ? labels.loading : labels.empty);
      note.hidden = items.length > 0 || !!error;
      say(more, loading ? labels.loading : labels.loadMore);
      more.hidden = !hasMore;
      showItems(items, labels, format);

      if (focused === more && more.hidden) ([...rows.values()][shown]?.button ?? panel).focus();
      else if (focused && !focused.isConnected) panel.focus();
    },
  };
}
