// A client of `/sse` that reads the stream by the rules of EventSource and records it as `Socket` does.
import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { get } from "node:http";
import { text } from "node:stream/consumers";
import { Socket } from "./socket.js";

class EventStream extends Socket {
  /** The stream as it was sent. */
  raw = "";
  /** What EventSource would send as `Last-Event-ID` if it reconnected now. */
  lastEventId;
  #unfinishedLine = "";
  #data = [];
  #id;

  constructor(response) {
    super(Object.assign(new EventEmitter(), { terminate: () => response.destroy() }));
    this.headers = response.headers;
    response.setEncoding("utf8").on("data", (chunk) => {
      this.raw += chunk;
      const lines = (this.#unfinishedLine + chunk).split(/\r\n|\n|\r(?!$)/);
      this.#unfinishedLine = lines.pop();
      lines.forEach((line) => this.#read(line));
    });
    // An error is followed by a close.
    response.on("error", () => {});
    response.on("close", () => this.ws.emit("close", response.complete ? 1000 : 1006, ""));
  }

  #read(line) {
    const [, field, value] = line.match(/^([^:]*):? ?(.*)$/s);
    if (field === "data") this.#data.push(value);
    if (field === "id") this.#id = value;
    if (line !== "") return;
    this.lastEventId = this.#id;
    if (this.#data.length > 0) this.ws.emit("message", this.#data.splice(0).join("\n"));
  }
}

/**
 * Opens `/sse` and waits for `$subscribed`, which it keeps as `subscribed`.
 * @param {{ url: string, apiKey?: string }} target
 * @param {Record<string, string | number | boolean>} query
 * @param {{ token?: string | null, headers?: Record<string, string> }} [options] the API key, unless `token` says otherwise
 */
export async function openStream(target, query, { token = target.apiKey, headers } = {}) {
  const all = { accept: "text/event-stream", ...(token && { authorization: `Bearer ${token}` }), ...headers };
  const [response] = await once(
    get(`${target.url}/sse?${new URLSearchParams(query)}`, { headers: all, agent: false }),
    "response",
  );
  if (response.statusCode !== 200) assert.fail(`/sse answered ${response.statusCode}: ${await text(response)}`);
  const stream = new EventStream(response);
  stream.subscribed = await stream.next("$subscribed");
  return stream;
}
