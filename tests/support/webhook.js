// The app's side of a deadline: an endpoint that checks each call with the standardwebhooks package.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Webhook } from "standardwebhooks";
import { onCleanup } from "./cleanup.js";
import { startHttpServer } from "./http.js";
import { until } from "./until.js";

/**
 * `flags` point a gateway at it. `calls` holds `{ id, headers, text, body, event, at }` for each call.
 * `answer` gives a call's status, or a promise of it, and may be replaced. A bad signature fails the test.
 * @param {(call: object, response: import("node:http").ServerResponse) => number | Promise<number>} [answer]
 */
export async function startWebhook(answer = () => 204) {
  const secret = `whsec_${randomBytes(32).toString("base64")}`;
  const verifier = new Webhook(secret);
  const unverified = [];
  const webhook = {
    answer,
    calls: [],
    /** The ids of the events that were escalated, in order of arrival. */
    eventIds: () => webhook.calls.map(({ event }) => event.id),
    callsFor: (eventId) => webhook.calls.filter(({ event }) => event.id === eventId),
    /** Waits for the first call about an event. */
    calledFor: (eventId) =>
      until(() => webhook.callsFor(eventId)[0], { what: `a webhook for ${eventId}; unverified: ${unverified}` }),
  };

  async function receive(headers, text, response) {
    let body;
    try {
      body = verifier.verify(text, headers);
    } catch (error) {
      unverified.push(error.message);
      return response.writeHead(401).end();
    }
    const call = { id: headers["webhook-id"], headers, text, body, event: body.data, at: Date.now() };
    webhook.calls.push(call);
    response.writeHead(await webhook.answer(call, response)).end();
  }

  const { url } = await startHttpServer((request, response) => {
    const chunks = [];
    request.on("data", (chunk) => chunks.push(chunk));
    request.on("end", () => receive(request.headers, Buffer.concat(chunks).toString(), response));
  });
  onCleanup(() => assert.deepEqual(unverified, [], "every webhook call has a valid signature"));
  return Object.assign(webhook, { url, flags: { webhookUrl: `${url}/unacked`, webhookSecret: secret } });
}

/** The state that `GET /receipts` gives for an event. */
export async function receipt(gateway, channel, id) {
  const answer = await gateway.get(`/receipts?${new URLSearchParams({ channel, id })}`);
  assert.equal(answer.status, 200, answer.text);
  return answer.body.state;
}

/** Waits until an event's receipt is in `state`. */
export function receiptBecomes(gateway, channel, id, state) {
  return until(async () => (await receipt(gateway, channel, id)) === state, { what: `the receipt of ${id} to say ${state}` });
}
