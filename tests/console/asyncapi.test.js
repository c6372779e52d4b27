// /asyncapi.json is valid, and describes the frames that really pass.
import assert from "node:assert/strict";
import { test } from "node:test";
import { DiagnosticSeverity, Parser } from "@asyncapi/parser";
import Ajv from "ajv";
import addFormats from "ajv-formats";
import { openSocket, scenario, startGateway, token } from "../support/index.js";

const gateway = await startGateway({ heartbeat: "1s" });
const served = await gateway.get("/asyncapi.json", { token: null });
const { document, diagnostics } = await new Parser().parse(served.text);
const ajv = addFormats(new Ajv({ strict: false }));

/** Checks each frame against the operation's messages, and that between them they show every message and member. */
function assertDescribes(operation, frames, { everyMember = true } = {}) {
  const schemas = document
    .operations()
    .get(operation)
    .messages()
    .all()
    .map((message) => message.payload().json());
  const unseen = new Map(schemas.map((schema) => [schema, new Set(Object.keys(schema.properties))]));
  for (const frame of frames) {
    const matches = schemas.filter((schema) => ajv.validate(schema, frame));
    assert.equal(matches.length, 1, `${matches.length} messages of ${operation} match ${JSON.stringify(frame)}`);
    for (const member of Object.keys(frame)) {
      assert.ok(member in matches[0].properties, `${member} of ${frame.type} is not described`);
      unseen.get(matches[0]).delete(member);
    }
  }
  for (const [schema, members] of unseen) {
    const name = schema.properties.type.const ?? "an event";
    assert.ok(!members.has("type"), `${name} never came`);
    if (everyMember) assert.deepEqual([...members], [], `members of ${name} never came`);
  }
}

/** Channels on which a subscriber meets a gap and a snapshot. */
async function prepare(prefix) {
  for (const channel of [`${prefix}:erased`, `${prefix}:state`]) await gateway.fill(channel, 2);
  assert.equal((await gateway.post("/admin/erase", { channel: `${prefix}:erased` })).status, 200);
  const snapshot = { channel: `${prefix}:state`, seq: 1, payload: { items: 3 } };
  assert.equal((await gateway.request("PUT", "/snapshots", { body: snapshot })).status, 200);
}

test("@asyncapi/parser accepts the document, which has the gateway's version", async () => {
  assert.equal(served.status, 200);
  // An information that a later AsyncAPI exists is no fault.
  assert.deepEqual(
    diagnostics.filter(({ severity }) => severity <= DiagnosticSeverity.Warning),
    [],
  );
  assert.equal(document.info().version(), (await gateway.stats()).version);
});

test("each message's example fits its schema", () => {
  for (const operation of ["receiveFromClient", "sendToClient"]) {
    const messages = document.operations().get(operation).messages().all();
    assertDescribes(
      operation,
      messages.map((message) => message.examples().all()[0].payload()),
      { everyMember: false },
    );
  }
});

scenario("a conversation with every kind of frame fits the socket's schemas, in both directions", async () => {
  await prepare("ws");
  const jwt = await token("42", { channels: ["ws:*"] });
  await gateway.publish({ channel: "user:42", type: "first" });
  const [{ mark }] = await gateway.history("user:42");
  const socket = await openSocket(gateway);
  const sent = [];
  const say = (frame, answer) => {
    sent.push(frame);
    socket.send(frame);
    return answer && socket.next(answer);
  };

  await say({ type: "hello", token: jwt, clientId: "tab", lastSeq: 1, lastMark: mark }, "$subscribed");
  await gateway.publish({ channel: "user:42", type: "second", payload: { n: 2 }, entityId: "order-1" });
  await socket.next("second");
  say({ type: "ack", channel: "user:42", seq: 2 });
  await gateway.post("/notifications/read", { upTo: 2 }, { token: jwt });
  await socket.next("$read");
  await gateway.post("/notifications/unread", { seqs: [1] }, { token: jwt });
  await socket.next("$read");
  await say({ type: "subscribe", channel: "ws:erased", lastSeq: 0, window: 10 }, "$gap");
  await say({ type: "subscribe", channel: "ws:state", lastSeq: 0, snapshot: true }, "$snapshot");
  await say({ type: "subscribe", channel: "ws:state", lastSeq: 2, lastMark: mark, hints: true }, "$reset");
  await socket.next((frame) => frame.seq && !("payload" in frame));
  await say({ type: "subscribe", channel: "user:7" }, "$error");
  await say({ type: "unsubscribe", channel: "ws:state" }, "$unsubscribed");
  await say({ type: "refresh", token: jwt }, "$refreshed");
  await socket.next("$ping");
  say({ type: "pong" });
  await say({ type: "ping" }, "$pong");

  assert.equal(socket.ofType("$error").length, 1, "only the forbidden channel was refused");
  assertDescribes("receiveFromClient", sent);
  assertDescribes("sendToClient", [...socket.frames, (await gateway.connect()).welcome]);
});

scenario("event streams fit their schemas", async () => {
  await prepare("sse");
  const jwt = await token("7", { channels: ["sse:*"] });
  const frames = [];
  /** Reads a stream up to a frame of the type `last`, and runs `provoke` once it is subscribed. */
  async function read(query, last, provoke) {
    const response = await fetch(`${gateway.url}/sse?${query}&token=${jwt}`, { signal: AbortSignal.timeout(30_000) });
    let text = "";
    for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
      const lines = (text + chunk).split("\n");
      text = lines.pop();
      for (const line of lines.filter((candidate) => candidate.startsWith("data:"))) {
        frames.push(JSON.parse(line.slice("data:".length)));
        if (frames.at(-1).type === last) return;
        if (frames.at(-1).type === "$subscribed") await provoke?.();
      }
    }
  }

  await read("channel=sse:erased&since=0", "$gap");
  await read("channel=sse:state&since=0&snapshot=true", "$ping");
  await read("channel=sse:state&since=9", "$reset");
  await read("channel=sse:state", "$read", () =>
    gateway.post("/notifications/read", { channel: "sse:state", upTo: 1 }, { token: jwt }),
  );
  await read("channel=sse:state", "$error", () => gateway.post("/admin/revoke", { user: "7" }));
  assertDescribes("streamToClient", frames, { everyMember: false });
});
