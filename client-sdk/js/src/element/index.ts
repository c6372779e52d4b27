/** Importing this defines `<seqgate-inbox>`: a bell with a badge, which opens the list. */

import { type Inbox, type InboxItem, type InboxState, createInbox } from "../inbox/index.js";
import { WAITING } from "../inbox/ledger.js";
import { type Client, type SeqgateError, type TokenSource, connect } from "../index.js";
import { type View, createView } from "./view.js";
import { type ItemText, LABELS, type Labels, describe } from "./wording.js";

export type { ItemText, Labels };

/** A client, whatever its event types. */
type AnyClient = Omit<Client, "subscribe">;

/** Lets a server that renders pages import this module. */
const Base = globalThis.HTMLElement ?? (Object as unknown as typeof HTMLElement);

export class SeqgateInbox extends Base {
  static observedAttributes = ["url", "token", "channel"];

  #client: AnyClient | undefined;
  #token: TokenSource | undefined;
  #format: ((item: InboxItem) => ItemText) | undefined;
  #labels = LABELS;
  #inbox: Inbox | undefined;
  #ownClient: Client | undefined;
  #state: InboxState = WAITING;
  #restartQueued = false;
  #view: View = createView(this, {
    select: (item) => {
      const selected = new CustomEvent("seqgate-select", { detail: item, bubbles: true, composed: true, cancelable: true });
      if (this.dispatchEvent(selected) && item.readAt === null) void this.#inbox?.markRead([item.seq]);
    },
    toggle: ({ seq, readAt }) => void (readAt === null ? this.#inbox?.markRead([seq]) : this.#inbox?.markUnread([seq])),
    markAllRead: () => void this.#inbox?.markAllRead(),
    loadMore: () => void this.#inbox?.loadMore(),
  });

  /** A client to share with the rest of the page. Without one, the element connects by `url` and `token`. */
  get client() {
    return this.#client;
  }
  set client(client) {
    if (client === this.#client) return;
    this.#client = client;
    this.#restart();
  }

  /** Takes the place of the `token` attribute, and may be a function. */
  get token() {
    return this.#token;
  }
  set token(token) {
    const stillFunction = typeof token === "function" && typeof this.#token === "function";
    const same = token === this.#token;
    this.#token = token;
    // Frameworks make a new function with each render, which is no reason to connect again.
    if (!same && !stillFunction) this.#restart();
  }

  /** Gives the words for an item. They are shown as text. */
  get format() {
    return this.#format;
  }
  set format(format) {
    this.#format = format;
    this.#render();
  }

  get labels(): Labels {
    return this.#labels;
  }
  set labels(labels: Partial<Labels>) {
    this.#labels = { ...LABELS, ...labels };
    this.#render();
  }

  connectedCallback() {
    // A property that was set before the element was defined hides its setter.
    for (const name of ["client", "token", "format", "labels"]) {
      const early = Object.getOwnPropertyDescriptor(this, name);
      if (early && Reflect.deleteProperty(this, name)) Reflect.set(this, name, early.value);
    }
    this.#render();
    this.#restart();
  }

  disconnectedCallback() {
    this.#view.close();
    this.#restart();
  }

  attributeChangedCallback(_name: string, before: string | null, after: string | null) {
    if (before !== after) this.#restart();
  }

  /** Waits for the end of the tick, so that several changes make one connection. */
  #restart() {
    if (this.#restartQueued) return;
    this.#restartQueued = true;
    queueMicrotask(() => {
      this.#restartQueued = false;
      this.#inbox?.close();
      this.#ownClient?.close();
      this.#inbox = this.#ownClient = undefined;
      this.#state = WAITING;
      try {
        if (this.isConnected) this.#start();
      } catch (error) {
        console.error(error);
        this.#state = { ...WAITING, loading: false, error: error as SeqgateError };
      }
      this.#render();
    });
  }

  #start() {
    const url = this.getAttribute("url");
    const given = this.#token ?? this.getAttribute("token");
    const token = typeof given === "function" ? () => (this.#token as typeof given)() : given;
    if (!this.#client && url && token) this.#ownClient = connect({ url, token, storage: null });
    const client = (this.#client as Client | undefined) ?? this.#ownClient;
    if (!client) return;
    this.#inbox = createInbox(client, { channel: this.getAttribute("channel") ?? undefined });
    this.#inbox.subscribe((state) => {
      this.#state = state;
      this.#render();
    });
  }

  #render() {
    this.#view.show(this.#state, this.#labels, (item) => {
      try {
        return this.#format?.(item) ?? describe(item);
      } catch (error) {
        // One payload that the app did not expect must not blank the list.
        console.error(error);
        return describe(item);
      }
    });
  }
}

if (globalThis.customElements && !customElements.get("seqgate-inbox")) {
  customElements.define("seqgate-inbox", SeqgateInbox);
}

declare global {
  interface HTMLElementTagNameMap {
    "seqgate-inbox": SeqgateInbox;
  }
  interface HTMLElementEventMap {
    "seqgate-select": CustomEvent<InboxItem>;
  }
}
