import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer, request as send } from "node:http";
import { buffer } from "node:stream/consumers";
import { onCleanup } from "./cleanup.js";

/** @typedef {{ status: number, headers: import("node:http").IncomingHttpHeaders, text: string, body: any }} Answer */

/**
 * One HTTP request. A string or Buffer `body` goes as it is, anything else as JSON.
 * @param {string} method
 * @param {string | URL} url
 * @param {{ body?: unknown, token?: string | null, headers?: Record<string, string>, signal?: AbortSignal }} [options]
 * @returns {Promise<Answer>} `body` is the parsed `text`, if that is JSON. Header names are in lower case.
 */
export async function request(method, url, { body, token, headers, signal = AbortSignal.timeout(90_000) } = {}) {
  const bytes = body === undefined || typeof body === "string" || Buffer.isBuffer(body) ? body : JSON.stringify(body);
  const all = {
    ...(token && { authorization: `Bearer ${token}` }),
    ...(bytes !== undefined && { "content-type": "application/json" }),
    ...headers,
  };
  const response = await new Promise((resolve, reject) => {
    send(url, { method, headers: all, signal }, resolve).on("error", reject).end(bytes);
  });
  const text = (await buffer(response)).toString();
  const isJson = text !== "" && /[/+]json/.test(response.headers["content-type"] ?? "");
  return { status: response.statusCode, headers: response.headers, text, body: isJson ? JSON.parse(text) : undefined };
}

/** Checks that an answer is a problem document with this status and code, whose `detail` matches. */
export function assertProblem(answer, status, code, detail = /./) {
  assert.equal(answer.status, status, answer.text);
  assert.match(answer.headers["content-type"], /^application\/problem\+json/);
  assert.equal(answer.body.status, status);
  assert.equal(answer.body.code, code, answer.text);
  assert.equal(typeof answer.body.retryable, "boolean");
  assert.match(answer.body.detail, detail);
}

/** A loopback HTTP server, such as a key set's or a webhook's. `handler` is that of `node:http`. */
export async function startHttpServer(handler) {
  const server = createServer(handler);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onCleanup(() => server.close().closeAllConnections());
  const { port } = server.address();
  return { server, port, url: `http://127.0.0.1:${port}` };
}
