// A WebSocket client with no SDK logic in it: it records what the gateway sends.
import { once } from "node:events";
import { WebSocket } from "ws";
import { onCleanup } from "./cleanup.js";
import { PATIENCE } from "./until.js";

export class Socket {
  /** Every frame, parsed. Each also has a non-enumerable `text`: the message as it was sent. */
  frames = [];
  /** The frames that have a `seq`. */
  events = [];
  /** @type {{ code: number, reason: string } | undefined} */
  closure;
  #taken = new Set();
  #waiters = new Set();

  /** @param {WebSocket} ws */
  constructor(ws, { autoAck = false } = {}) {
    this.ws = ws;
    ws.on("message", (data) => {
      const text = data.toString();
      const frame = Object.defineProperty(JSON.parse(text), "text", { value: text });
      this.frames.push(frame);
      if (frame.seq) this.events.push(frame);
      if (frame.seq && autoAck) this.ack(frame.seq, frame.channel);
      this.#waiters.forEach((check) => check());
    });
    ws.on("close", (code, reason) => {
      this.closure = { code, reason: reason.toString() };
      this.#waiters.forEach((check) => check());
    });
    // An error is followed by a close, which is what tests look at.
    ws.on("error", () => {});
    onCleanup(() => ws.terminate());
  }

  /** Sends an object as JSON, and a string or Buffer as it is. */
  send(frame) {
    this.ws.send(typeof frame === "string" || Buffer.isBuffer(frame) ? frame : JSON.stringify(frame));
  }

  ack(seq, channel) {
    this.send({ type: "ack", channel, seq });
  }

  /** The seqs received so far, on one channel or on all. */
  seqs(channel) {
    return this.events.filter((event) => channel === undefined || event.channel === channel).map((event) => event.seq);
  }

  ofType(type) {
    return this.frames.filter((frame) => frame.type === type);
  }

  /** Waits until `find` gives something, trying after each frame. Fails if the socket closes first. */
  waitFor(find, what = String(find), timeout = PATIENCE) {
    return new Promise((resolve, reject) => {
      const settle = (how, value) => {
        clearTimeout(timer);
        this.#waiters.delete(check);
        how(value);
      };
      const fail = (why) => {
        const last = this.frames.slice(-5).map(({ text }) => text.slice(0, 300));
        settle(reject, new Error(`${why} waiting for ${what}; ${this.events.length} events came, and last:\n${last.join("\n")}`));
      };
      const check = () => {
        const found = find();
        if (found) settle(resolve, found);
        else if (this.closure) fail(`closed with ${this.closure.code} while`);
      };
      const timer = setTimeout(() => fail(`spent ${timeout} ms`), timeout);
      this.#waiters.add(check);
      check();
    });
  }

  /** The earliest frame of a type, or that passes a predicate, which `next` has not returned before. */
  next(match, timeout) {
    const matches = typeof match === "string" ? (frame) => frame.type === match : match;
    let index = 0;
    const take = () => {
      for (; index < this.frames.length; index++) {
        const frame = this.frames[index];
        if (this.#taken.has(frame) || !matches(frame)) continue;
        this.#taken.add(frame);
        return frame;
      }
    };
    return this.waitFor(take, String(match), timeout);
  }

  /** Waits until `count` events have come in all, and returns every event so far. */
  received(count, timeout) {
    return this.waitFor(() => this.events.length >= count && this.events.slice(), `${count} events`, timeout);
  }

  /** Subscribes, and returns the `$subscribed` frame. A refusal throws. */
  async subscribe(options = {}) {
    const earlier = new Set(this.frames);
    this.send({ type: "subscribe", ...options });
    const concerns = (frame) => !earlier.has(frame) && (!options.channel || frame.channel === options.channel);
    const answer = await this.next((frame) => ["$subscribed", "$error"].includes(frame.type) && concerns(frame));
    if (answer.type === "$error") throw new Error(`subscribe was refused: ${answer.text}`);
    return answer;
  }

  /** A ping and its `$pong`: the gateway has then read every frame that was sent before. */
  async roundTrip() {
    this.send({ type: "ping" });
    await this.next("$pong");
  }

  /** Waits for the connection to end, and returns `{ code, reason }`. */
  closed(timeout) {
    return this.waitFor(() => this.closure, "the close", timeout);
  }

  /** Closes with a handshake. */
  close() {
    this.ws.close(1000);
    return this.closed();
  }

  /** Drops the connection with no goodbye. */
  drop() {
    this.ws.terminate();
    return this.closed();
  }
}

/**
 * Opens `/ws` and sends nothing.
 * @param {{ url: string }} target a gateway, or a proxy in front of one
 * @param {{ autoAck?: boolean } & import("ws").ClientOptions} [options]
 */
export async function openSocket(target, { autoAck, ...options } = {}) {
  const ws = new WebSocket(`${target.url.replace(/^http/, "ws")}/ws`, { handshakeTimeout: PATIENCE, ...options });
  const socket = new Socket(ws, { autoAck });
  await once(ws, "open");
  return socket;
}

/**
 * Opens `/ws`, says hello and waits for `$welcome`, which it keeps as `socket.welcome`.
 * @param {{ url: string }} target
 * @param {{ token: string, clientId?: string, lastSeq?: number, lastMark?: string, autoAck?: boolean }} hello
 */
export async function connect(target, { autoAck, ...hello }) {
  const socket = await openSocket(target, { autoAck });
  socket.send({ type: "hello", ...hello });
  socket.welcome = await socket.next("$welcome");
  return socket;
}
