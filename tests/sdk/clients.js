// SDK clients in this process, and ways to watch or disturb their traffic.
import assert from "node:assert/strict";
import { request } from "node:http";
import { connect as connectTcp } from "node:net";
import { connect } from "seqgate";
import WebSocket from "ws";
import { onCleanup, startHttpServer, token, until } from "../support/index.js";

export const TRANSPORTS = ["websocket", "sse", "poll"];
export const QUICK = { min: 20, max: 200 };

/** A client for `user`, which records its `errors` and `states`. */
export function clientOf({ url }, user, options = {}) {
  const client = connect({ url, token: () => token(user), WebSocket, backoff: QUICK, timeout: 20_000, ...options });
  const seen = { errors: [], states: [] };
  client.on("error", (error) => seen.errors.push(error));
  client.on("state", ({ state }) => seen.states.push(state));
  onCleanup(() => client.close());
  return Object.assign(client, seen);
}

/** Subscribes, and logs each finished event as its seq and everything else as text. */
export function follow(client, options = {}, handler = () => {}) {
  const log = [];
  const events = [];
  let starts = 0;
  const callbacks = {
    onGap: ({ from, to }) => log.push(`gap ${from}-${to}`),
    onReset: () => log.push("reset"),
    onSubscribed: () => starts++,
  };
  const subscription = client.subscribe({ ...callbacks, ...options }, async (event) => {
    await handler(event);
    events.push(event);
    log.push(event.seq);
  });
  return {
    log,
    events,
    subscription,
    started: (times = 1) => until(() => starts >= times, { what: `delivery to start ${times} times` }),
    async shows(expected) {
      await until(() => log.length >= expected.length).catch(() => {});
      assert.deepEqual(log, expected, `${JSON.stringify(log)} after: ${client.errors?.map(({ message }) => message)}`);
    },
  };
}

/** A WebSocket class that records what it sends. `incoming` maps a frame to those that the client gets. */
export function wiretap() {
  const sent = [];
  const tap = { incoming: (frame) => [frame], sentOf: (type) => sent.filter((frame) => frame.type === type) };
  tap.WebSocket = class extends WebSocket {
    send(text) {
      sent.push(JSON.parse(text));
      super.send(text);
    }
    set onmessage(listener) {
      this.on("message", (data) => {
        for (const frame of tap.incoming(JSON.parse(data))) listener({ data: JSON.stringify(frame) });
      });
    }
  };
  return tap;
}

export function mapStorage() {
  const items = new Map();
  return { items, getItem: async (key) => items.get(key), setItem: async (key, value) => void items.set(key, value) };
}

/** An HTTP proxy of the unhelpful kind. Its `blockWebSockets` and `bufferResponses` may be changed. */
export async function startOfficeProxy(gateway, rules) {
  const target = { host: "127.0.0.1", port: gateway.port };
  const { server, url } = await startHttpServer((incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const forwarded = request({ ...target, method, path, headers, agent: false }, (answer) => {
      const held = [];
      const buffering = rules.bufferResponses;
      outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
      answer.on("data", (chunk) => (buffering ? held.push(chunk) : outgoing.write(chunk)));
      answer.on("end", () => outgoing.end(Buffer.concat(held)));
      answer.on("error", () => outgoing.destroy());
    });
    forwarded.on("error", () => outgoing.destroy());
    outgoing.on("close", () => forwarded.destroy());
    incoming.pipe(forwarded);
  });

  server.on("upgrade", (incoming, socket) => {
    socket.on("error", () => socket.destroy());
    if (rules.blockWebSockets) return socket.end("HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n");
    const upstream = connectTcp(target).on("error", () => socket.destroy());
    const fields = Object.entries(incoming.headers).map(([name, value]) => `${name}: ${value}\r\n`);
    upstream.write(`GET ${incoming.url} HTTP/1.1\r\n${fields.join("")}\r\n`);
    socket.pipe(upstream).pipe(socket);
    onCleanup(() => [socket.destroy(), upstream.destroy()]);
  });
  return Object.assign(rules, { url });
}
