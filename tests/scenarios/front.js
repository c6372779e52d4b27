// A reverse proxy before the gateway that understands requests and frames, so that it can spoil single ones.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { WebSocket, WebSocketServer } from "ws";
import { onCleanup } from "../support/index.js";

class Front {
  /** Refuses WebSockets and SSE, which leaves long polling. */
  pollingOnly = false;
  /** How many times a frame from the gateway (`down`) or to it (`up`) is passed on. */
  copies = { down: () => 1, up: () => 1 };
  /** Answers a request itself by returning `{ status, headers }`, or loses the gateway's answer with `"lose"`. */
  intercept = () => undefined;
  /** What the SDK has sent: frames, and requests as `{ method, path, at }`. */
  frames = [];
  requests = [];
  /** The seqs of the events that the gateway has sent, on either transport. */
  sent = [];
  sockets = 0;
  #connections = new Set();
  #down = false;
  #upgrader = new WebSocketServer({ noServer: true });

  constructor(server, gateway) {
    this.gateway = gateway;
    server.on("request", (request, response) => this.#forward(request, response));
    server.on("upgrade", (request, connection, head) => this.#upgrade(request, connection, head));
    server.on("connection", (connection) => {
      this.#connections.add(connection.on("close", () => this.#connections.delete(connection)));
      if (this.#down) connection.destroy();
    });
  }

  /** Closes every connection. New ones work. */
  cut() {
    this.#connections.forEach((connection) => connection.destroy());
  }

  /** Keeps the SDK cut off while `work` runs. */
  async offline(work) {
    this.#down = true;
    this.cut();
    await work();
    this.#down = false;
  }

  #forward(request, response) {
    const { method, url: path, headers } = request;
    const entry = { method, path, at: performance.now() };
    this.requests.push(entry);
    const verdict = this.pollingOnly && path.startsWith("/sse") ? { status: 403 } : this.intercept(entry);
    if (verdict?.status) return response.writeHead(verdict.status, verdict.headers).end();
    const upstream = http.request(this.gateway.url + path, { method, headers }, (answer) => {
      if (verdict === "lose") return response.destroy();
      let body = "";
      answer.on("data", (chunk) => (body += chunk)).on("error", () => response.destroy());
      answer.on("end", () => this.sent.push(...[...body.matchAll(/"seq":(\d+),"mark"/g)].map((match) => Number(match[1]))));
      answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    });
    request.pipe(upstream.on("error", () => response.destroy()));
    response.on("close", () => upstream.destroy());
  }

  #upgrade(request, connection, head) {
    connection.on("error", () => {});
    if (this.pollingOnly) return connection.end("HTTP/1.1 403 Forbidden\r\ncontent-length: 0\r\n\r\n");
    const upstream = new WebSocket(this.gateway.url + request.url).on("error", () => connection.destroy());
    connection.on("close", () => upstream.close());
    upstream.on("open", () =>
      this.#upgrader.handleUpgrade(request, connection, head, (client) => {
        this.sockets++;
        this.#relay(client, upstream, "up");
        this.#relay(upstream, client, "down");
        client.on("error", () => {});
        upstream.on("close", () => client.close());
      }),
    );
  }

  #relay(from, to, direction) {
    from.on("message", (data) => {
      const frame = JSON.parse(data);
      if (direction === "up") this.frames.push(frame);
      else if (frame.seq) this.sent.push(frame.seq);
      for (let copies = this.copies[direction](frame); copies > 0; copies--) to.send(String(data));
    });
  }
}

/** `tls` holds the paths `cert` and `key`. */
export async function startFront(gateway, { tls, pollingOnly = false } = {}) {
  const server = tls ? https.createServer({ cert: readFileSync(tls.cert), key: readFileSync(tls.key) }) : http.createServer();
  const front = new Front(server, gateway);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onCleanup(() => {
    server.close();
    front.cut();
  });
  return Object.assign(front, { pollingOnly, url: `${tls ? "https" : "http"}://127.0.0.1:${server.address().port}` });
}
