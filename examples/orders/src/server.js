// As much of a web framework as the shop needs.

import { createServer } from "node:http";
import { text } from "node:stream/consumers";

/** @import { IncomingHttpHeaders, IncomingMessage } from "node:http" */
/** @typedef {{ status?: number, json?: unknown, type?: string, content?: string }} Reply */
/** @typedef {(body: string, headers: IncomingHttpHeaders) => Promise<Reply>} Route */

/** @param {Record<string, Route>} routes @param {IncomingMessage} request @returns {Promise<Reply>} */
async function answer(routes, request) {
  const route = routes[`${request.method} ${request.url?.split("?")[0]}`];
  if (!route) return { status: 404, json: { error: "no such route" } };
  try {
    return await route(await text(request), request.headers);
  } catch (error) {
    console.error(error);
    return { status: 500, json: { error: "the shop's log has the cause" } };
  }
}

/** @param {Record<string, Route>} routes By method and path: `GET /`. */
export const serve = (routes) =>
  createServer(async (request, response) => {
    const {
      status = 200,
      json,
      type = "application/json",
      content = JSON.stringify(json),
    } = await answer(routes, request);
    response.writeHead(status, { "content-type": `${type}; charset=utf-8` }).end(content);
  });
