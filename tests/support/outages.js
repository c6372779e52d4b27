// What tests of a failing store have in common.
import assert from "node:assert/strict";
import { startGateway } from "./gateway.js";
import { assertProblem } from "./http.js";
import { startProxy } from "./proxy.js";

/** A gateway that reaches `database` through a proxy, which it has as `link`. */
export async function startLinkedGateway(database, flags = {}) {
  const link = await startProxy(database.server.port);
  const gateway = await startGateway({ databaseUrl: database.urlWith({ port: link.port }), ...flags });
  return Object.assign(gateway, { database, link });
}

/** Checks for a refusal that tells the caller when to try again. */
export function assertTryLater(answer, status, code, detail) {
  assertProblem(answer, status, code, detail);
  assert.equal(answer.body.retryable, true);
  assert.match(answer.headers["retry-after"] ?? "", /^[1-9]\d*$/);
}

/** Events of a channel with these ids. */
export const named = (channel, ...ids) => ids.map((id) => ({ channel, type: "note", id }));

/** What a client was told, in short: `"3:c"` for the event `c` at seq 3, `"$reset"`, `"$gap 1-2"`, `"$snapshot 5"`. */
export function story(client) {
  return client.frames.flatMap((frame) => {
    if (frame.seq) return `${frame.seq}:${frame.id}`;
    if (frame.type === "$gap") return `$gap ${frame.from}-${frame.to}`;
    if (frame.type === "$snapshot") return `$snapshot ${frame.asOf}`;
    return ["$reset", "$error"].includes(frame.type) ? frame.type : [];
  });
}

/** Waits until a client has been told as much as `expected`, and checks that it was exactly that. */
export async function assertStory(client, expected) {
  await client.waitFor(() => story(client).length >= expected.length, expected.join(", "));
  assert.deepEqual(story(client), expected);
}
