// The playground's client. It speaks the socket protocol itself, not through the SDK, so that
// every frame can be shown and nothing reconnects behind the newcomer's back.

import { parseExactly } from "./format.js";

/** @import { StoredEvent } from "./admin.js" */
/** @typedef {"connecting" | "connected" | "offline"} State */
/**
 * @typedef {object} Observer
 * @property {(state: State, problem?: string) => void} onState
 * @property {(direction: "sent" | "received", text: string) => void} onFrame
 * @property {(event: StoredEvent, replayed: boolean) => void} onEvent
 * @property {() => void} onReset
 */

export class Subscriber {
  /** @type {State} */
  state = "offline";
  lastSeq = 0;
  /** @type {string | undefined} */
  #lastMark;
  #headAtSubscribe = 0;
  /** @type {WebSocket | undefined} */
  #socket;
  #channel;
  #getToken;
  #observer;

  /** @param {string} channel @param {() => Promise<string>} getToken @param {Observer} observer */
  constructor(channel, getToken, observer) {
    this.#channel = channel;
    this.#getToken = getToken;
    this.#observer = observer;
  }

  connect() {
    const url = new URL("ws", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url));
    this.#enter("connecting");
    socket.onopen = async () => {
      const token = await this.#getToken();
      if (socket !== this.#socket) return;
      this.#send({ type: "hello", token, clientId: "playground" });
      this.#send({ type: "subscribe", channel: this.#channel, lastSeq: this.lastSeq, lastMark: this.#lastMark });
    };
    socket.onmessage = ({ data }) => this.#receive(data);
    socket.onclose = ({ code }) => this.cut(`The connection closed with code ${code}.`);
  }

  /** @param {string} [problem] */
  cut(problem) {
    if (this.#socket) Object.assign(this.#socket, { onopen: null, onmessage: null, onclose: null }).close();
    this.#socket = undefined;
    this.#enter("offline", problem);
  }

  /** @param {State} state @param {string} [problem] */
  #enter(state, problem) {
    this.state = state;
    this.#observer.onState(state, problem);
  }

  /** @param {Record<string, unknown>} frame */
  #send(frame) {
    this.#socket?.send(JSON.stringify(frame));
    this.#observer.onFrame("sent", JSON.stringify({ ...frame, token: frame.token && "…" }));
  }

  /** @param {string} text */
  #receive(text) {
    const frame = parseExactly(text);
    if (frame.type !== "$ping") this.#observer.onFrame("received", text);
    if (frame.seq) {
      this.lastSeq = frame.seq;
      this.#lastMark = frame.mark;
      this.#observer.onEvent(frame, frame.seq <= this.#headAtSubscribe);
      this.#send({ type: "ack", channel: this.#channel, seq: frame.seq });
    } else if (frame.type === "$subscribed") {
      this.#headAtSubscribe = frame.head;
      this.#enter("connected");
    } else if (frame.type === "$reset") {
      this.lastSeq = 0;
      this.#lastMark = undefined;
      this.#observer.onReset();
    } else if (frame.type === "$error") {
      this.cut(frame.message);
    }
  }
}
