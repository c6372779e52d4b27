import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import {
  API_KEY,
  findProgram,
  JWT_SECRET,
  onBothStacks,
  runOk,
  scenario,
  startGateway,
  tempDir,
  token,
  unique,
} from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { beginPublish } from "../support/raw-http.js";

const sample = (channel, note) => [
  { channel, type: "order.confirmed", id: "a", payload: { note, lines: [1, 2] } },
  { channel, type: "order.shipped", id: "b", payload: "}{\r\n" },
];

const SHAPES = {
  "an array": (events) => JSON.stringify(events),
  "an object with events": (events) => JSON.stringify({ events }),
  "a pretty-printed array with CRLF": (events) => `${JSON.stringify(events, null, 4).replaceAll("\n", "\r\n")}\r\n`,
  "JSON Lines": (events) => events.map((event) => `${JSON.stringify(event)}\n`).join(""),
  "JSON Lines with no last line feed": (events) => events.map((event) => JSON.stringify(event)).join("\n"),
  "JSON Lines with CRLF and blank lines": (events) =>
    `\r\n${events.map((event) => `${JSON.stringify(event)}\r\n \t\r\n`).join("")}`,
  "pretty-printed objects one after another": (events) => events.map((event) => JSON.stringify(event, null, 2)).join("\n"),
  "objects with nothing between them": (events) => events.map((event) => JSON.stringify(event)).join(""),
};

const utf16 = (text) => Buffer.from(text, "utf16le");
const declared = (charset) => ({ "content-type": `application/json; charset=${charset}` });
const GZIP = { "content-encoding": "gzip" };

/** `note` is text that the encoding can hold. */
const ENCODINGS = {
  "UTF-8": { encode: (text) => text },
  "UTF-8 with a byte-order mark": { encode: (text) => `\ufeff${text}` },
  "UTF-16 as PowerShell saves it": { encode: (text) => utf16(`\ufeff${text}`) },
  "big-endian UTF-16": { encode: (text) => utf16(`\ufeff${text}`).swap16() },
  "declared UTF-16 with no mark": { encode: utf16, headers: declared("utf-16le") },
  "UTF-16 whose mark contradicts a tool's default charset": {
    encode: (text) => utf16(`\ufeff${text}`),
    headers: declared("utf-8"),
  },
  "declared ISO-8859-1": { note: "café ½", encode: (text) => Buffer.from(text, "latin1"), headers: declared("ISO-8859-1") },
  "declared Windows-1252, in quotes": {
    note: "5 € café",
    encode: (text) => Buffer.from(text.replace("€", "\x80"), "latin1"),
    headers: { "content-type": 'Application/JSON;Charset="windows-1252"' },
  },
  // The second byte of this character is a backslash.
  "declared Shift_JIS": {
    note: "表",
    encode: (text) => Buffer.from(text.replace("表", "\x95\x5c"), "latin1"),
    headers: declared("Shift_JIS"),
  },
  gzip: { encode: gzipSync, headers: GZIP },
  "gzip in two members": {
    encode: (text) => Buffer.concat([gzipSync(text.slice(0, 20)), gzipSync(text.slice(20))]),
    headers: GZIP,
  },
  "gzipped UTF-16": { encode: (text) => gzipSync(utf16(`\ufeff${text}`)), headers: GZIP },
};

async function assertStored(gateway, events, what) {
  const stored = await gateway.history(events[0].channel);
  assert.deepEqual(
    stored.map(({ channel, type, id, payload }) => ({ channel, type, id, payload })),
    events,
    what,
  );
  const again = await gateway.publish(events);
  assert.deepEqual(
    again.events.map(({ duplicate }) => duplicate),
    [true, true],
    `${what}: the clean form is the same content`,
  );
}

onBothStacks("ordinary input", (stack) => {
  for (const [encoding, { note = "café 表 🎉", encode, headers }] of Object.entries(ENCODINGS)) {
    scenario(`${encoding} gives the same events as clean input, in every shape`, async () => {
      const gateway = await stack.gateway();
      for (const [shape, write] of Object.entries(SHAPES)) {
        const events = sample(unique(), note);
        const answer = await gateway.post("/events", encode(write(events)), { headers });
        assert.equal(answer.status, 200, `${shape}: ${answer.text}`);
        await assertStored(gateway, events, shape);
      }
    });
  }

  scenario("curl's default content type, no content type and the usual others are all read as JSON", async () => {
    const gateway = await stack.gateway();
    const types = ["application/x-ndjson", "application/jsonl", "text/plain;charset=UTF-8", "application/octet-stream"];
    for (const options of [[], ["-H", "Content-Type:"], ...types.map((type) => ["-H", `Content-Type: ${type}`])]) {
      const events = sample(unique(), "a+b=c&d %41");
      const args = ["-sS", "--fail-with-body", "--noproxy", "*", "-H", `Authorization: Bearer ${API_KEY}`, "--data-binary", "@-"];
      await runOk(findProgram("curl"), [...args, ...options, `${gateway.url}/events`], { input: SHAPES["JSON Lines"](events) });
      await assertStored(gateway, events, options.join(" "));
    }
  });

  scenario("a chunked body may be cut anywhere, even inside a character", async () => {
    const gateway = await stack.gateway();
    const events = sample(unique(), "🎉");
    const upload = await beginPublish(gateway, { "transfer-encoding": "chunked", expect: "100-continue" });
    for (const byte of Buffer.from(`\ufeff${JSON.stringify(events)}`)) upload.write(Buffer.from([0x31, 13, 10, byte, 13, 10]));
    upload.write("0\r\n\r\n");
    assert.equal((await upload.answer()).status, 200);
    await assertStored(gateway, events, "chunked");
  });

  scenario("other routes read their bodies the same way", async () => {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    await gateway.fill(`user:${user}`, 2);
    const asSaved = (body) => gzipSync(utf16(`\ufeff${JSON.stringify(body, null, 2)}\r\n`));
    const headers = { ...GZIP, "content-type": "application/x-www-form-urlencoded" };
    assert.equal(
      (await gateway.post("/notifications/read", asSaved({ upTo: 1 }), { headers, token: await token(user) })).body.unread,
      1,
    );
    const snapshot = asSaved({ channel: `user:${user}`, seq: 1, payload: "é" });
    assert.equal((await gateway.request("PUT", "/snapshots", { body: snapshot, headers })).body.stored, true);
  });

  scenario("a position may be a string, as browser storage returns it", async () => {
    const [gateway, user] = [await stack.gateway(), unique("user")];
    await gateway.publish(named(`user:${user}`, "a", "b"));
    await assertStory(await gateway.connect({ token: await token(user), lastSeq: "1" }), ["2:b"]);
    await assertStory(await gateway.watch(`user:${user}`, { lastSeq: "1", lastMark: null }), ["2:b"]);
    assert.equal((await gateway.post("/notifications/ack", { since: "0", seq: "2" }, { token: await token(user) })).status, 204);
  });

  scenario("bearer may be written in any case", async () => {
    const gateway = await stack.gateway();
    for (const scheme of ["bearer ", "BEARER ", "Bearer   "]) {
      for (const credential of [API_KEY, await token("42")]) {
        assert.equal((await gateway.page({ channel: "user:42" }, { headers: { authorization: scheme + credential } })).head, 0);
      }
    }
  });
});

scenario("a key or secret may end in a newline, in a flag, a variable or a hello", async () => {
  const env = { SEQGATE_API_KEY: `${API_KEY}\r\n`, SEQGATE_JWT_SECRET: `${JWT_SECRET}\r\n` };
  for (const flags of [
    { apiKey: `${API_KEY}\n`, jwtSecret: `${JWT_SECRET}\n` },
    { apiKey: null, jwtSecret: null, env },
  ]) {
    const gateway = await startGateway(flags);
    await gateway.publish(named("user:42", "a"), { token: API_KEY });
    await assertStory(await gateway.connect({ token: `${await token("42")}\n`, lastSeq: 0 }), ["1:a"]);
  }
});

scenario("a public key may be a PEM file with CRLF and a byte-order mark", async () => {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const pem = publicKey.export({ type: "spki", format: "pem" }).replaceAll("\n", "\r\n");
  const jwt = await token("42", {}, { key: privateKey, alg: "ES256" });
  for (const text of [pem, `\ufeff${pem}`]) {
    const file = join(tempDir("key"), "public.pem");
    writeFileSync(file, text);
    const gateway = await startGateway({ jwtPublicKey: file, jwtSecret: null });
    assert.equal((await gateway.page({}, { token: jwt })).channel, "user:42");
  }
});
