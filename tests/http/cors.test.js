import assert from "node:assert/strict";
import { openSocket, scenario, seqgate, shared, startGateway, token } from "../support/index.js";
import { openStream } from "../support/sse.js";

// Origins are only header values here: nothing connects to them.
const APP = "https://app.example";
const ADMIN = "http://admin.example:3000";
const STRANGERS = ["https://other.example", "https://app.example.other.example", "http://app.example", "null"];

const open = shared(() => startGateway());
const restricted = shared(() => startGateway({ allowOrigin: [APP, ADMIN] }));

const listed = (header = "") => header.toLowerCase().split(/\s*,\s*/);
const admits = (answer, origin) => ["*", origin].includes(answer.headers["access-control-allow-origin"]);

function preflight(gateway, origin, method, path, requested = "authorization") {
  const headers = { origin, "access-control-request-method": method, "access-control-request-headers": requested };
  return gateway.request("OPTIONS", path, { token: null, headers });
}

scenario("a preflight needs no credential and allows the headers that clients send", async () => {
  const calls = [
    ["GET", "/notifications", "authorization"],
    ["GET", "/sse", "authorization,last-event-id"],
    ["POST", "/notifications/ack", "authorization,content-type"],
    ["POST", "/notifications/read", "authorization,content-type"],
    ["POST", "/events", "authorization,content-type,idempotency-key,traceparent"],
    ["PUT", "/snapshots", "authorization,content-type"],
  ];
  for (const [method, path, requested] of calls) {
    const answer = await preflight(await open(), APP, method, path, requested);
    assert.ok(answer.status >= 200 && answer.status < 300 && admits(answer, APP), `${method} ${path}: ${answer.status}`);
    assert.ok(listed(answer.headers["access-control-allow-methods"]).some((name) => ["*", method.toLowerCase()].includes(name)));
    // A wildcard would not cover Authorization.
    for (const name of listed(requested)) assert.ok(listed(answer.headers["access-control-allow-headers"]).includes(name), name);
    assert.ok(answer.headers["access-control-max-age"] > 0, "a poll need not repeat its preflight");
  }
});

scenario("by default any page can read answers, refusals, streams and the SDK, without cookies", async () => {
  const gateway = await open();
  const headers = { origin: APP };
  const answers = [
    await gateway.get("/notifications", { token: await token("42"), headers }),
    await gateway.get("/notifications", { token: null, headers }),
    await gateway.post("/events", "{", { headers }),
    await gateway.get("/no-such-route", { headers }),
    await gateway.get("/sdk.js", { token: null, headers }),
    await openStream(gateway, { channel: "news" }, { headers }),
  ];
  for (const answer of answers) {
    assert.ok(admits(answer, APP), JSON.stringify(answer.headers));
    assert.equal(answer.headers["access-control-allow-credentials"], undefined);
  }
});

scenario("a page can read Retry-After and the request id", async () => {
  const { headers } = await (await open()).get("/notifications?channel=news", { headers: { origin: APP } });
  const exposed = listed(headers["access-control-expose-headers"]);
  for (const name of ["retry-after", "x-request-id"]) assert.ok(exposed.includes(name) || exposed.includes("*"), name);
});

scenario("--allow-origin admits exactly the origins that it lists", async () => {
  const gateway = await restricted();
  const ask = (origin) => [
    preflight(gateway, origin, "GET", "/notifications"),
    gateway.get("/notifications?channel=news", { headers: { origin } }),
  ];
  for (const origin of [APP, ADMIN]) {
    for (const answer of await Promise.all(ask(origin))) {
      assert.equal(answer.headers["access-control-allow-origin"], origin);
      assert.ok(listed(answer.headers.vary).includes("origin"));
    }
  }
  for (const origin of STRANGERS) {
    for (const answer of await Promise.all(ask(origin)))
      assert.equal(answer.headers["access-control-allow-origin"], undefined, origin);
  }
});

scenario("--allow-origin also guards the socket, which browsers open without CORS", async () => {
  const gateway = await restricted();
  for (const origin of STRANGERS) await assert.rejects(openSocket(gateway, { origin }), /403/, origin);
  // A backend sends no origin, and the built-in page has the gateway's own.
  for (const origin of [APP, undefined, gateway.url]) {
    const socket = await openSocket(gateway, { origin });
    socket.send({ type: "hello", token: await token("42") });
    assert.equal((await socket.next("$welcome")).user, "42");
  }
});

scenario("an origin copied from the address bar, with its slash, works", async () => {
  const gateway = await startGateway({ allowOrigin: `${APP}/` });
  assert.equal((await preflight(gateway, APP, "GET", "/notifications")).headers["access-control-allow-origin"], APP);
});

scenario("an origin that could never match is refused at start", async () => {
  const { code, stderr } = await seqgate(["serve", "--listen=127.0.0.1:0", "--allow-origin=app.example"], { timeout: 10_000 });
  assert.notEqual(code, 0);
  assert.match(stderr, /--allow-origin/);
});
