import assert from "node:assert/strict";
import { buffer } from "node:stream/consumers";
import { freePort, scenario, startGateway, startHttpServer, token, until } from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { openStream } from "../support/sse.js";

const TRACE_ID = "5e9a7e0c1b2d4f60a1b2c3d4e5f60718";
const PARENT_ID = "a1a2a3a4b1b2b3b4";

/** The length-delimited fields of a protobuf message that have this number. */
function fields(message, wanted) {
  let at = 0;
  const varint = () => {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      value += (message[at] & 127) * scale;
      if (message[at++] < 128) return value;
    }
  };
  const found = [];
  while (at < message.length) {
    const tag = varint();
    const wireType = tag & 7;
    const value = wireType === 0 || wireType === 2 ? varint() : undefined;
    const length = { 0: 0, 1: 8, 2: value, 5: 4 }[wireType];
    if (wireType === 2 && tag >> 3 === wanted) found.push(message.subarray(at, at + length));
    at += length;
  }
  return found;
}

/** An OTLP/HTTP collector on loopback. Field numbers are those of `ExportTraceServiceRequest`. */
async function startCollector() {
  const collector = { spans: [], paths: new Set(), received: "" };
  const { url } = await startHttpServer(async (request, response) => {
    const body = await buffer(request);
    collector.paths.add(request.url);
    collector.received += body.toString("latin1");
    for (const span of fields(body, 1)
      .flatMap((resource) => fields(resource, 2))
      .flatMap((scope) => fields(scope, 2))) {
      const [traceId, parentId] = [1, 4].map((number) => fields(span, number)[0]?.toString("hex"));
      collector.spans.push({ traceId, parentId, text: span.toString("latin1") });
    }
    response.writeHead(200, { "content-type": "application/x-protobuf" }).end();
  });
  return Object.assign(collector, { url });
}

scenario("a publish continues its caller's trace, and no span holds a credential", async () => {
  const collector = await startCollector();
  const gateway = await startGateway({ otlpEndpoint: collector.url });
  const jwt = await token("42");
  await (await openStream(gateway, { token: jwt }, { token: null })).drop();
  await gateway.publish(named("news", "a"), { headers: { traceparent: `00-${TRACE_ID}-${PARENT_ID}-01` } });

  const span = await until(() => collector.spans.find(({ parentId }) => parentId === PARENT_ID));
  assert.equal(span.traceId, TRACE_ID);
  assert.match(span.text, /\/events/);
  assert.deepEqual([...collector.paths], ["/v1/traces"]);
  assert.match(collector.received, /service\.name.{1,8}seqgate/s);
  for (const secret of [gateway.apiKey, jwt]) assert.ok(!collector.received.includes(secret));
});

scenario("a malformed traceparent starts a new trace, which is exported by shutdown at the latest", async () => {
  const collector = await startCollector();
  const gateway = await startGateway({ otlpEndpoint: collector.url, logLevel: "warn" });
  await gateway.publish(named("news", "a"), { headers: { traceparent: `00-${TRACE_ID}-nonsense` } });
  await gateway.stop();
  const span = collector.spans.find(({ text }) => text.includes("/events"));
  assert.ok(span, "the publish was traced");
  assert.notEqual(span.traceId, TRACE_ID);
});

scenario("a collector that is down costs nothing but traces", async () => {
  const gateway = await startGateway({ otlpEndpoint: `http://127.0.0.1:${await freePort()}` });
  const socket = await gateway.watch("news");
  await gateway.publish(named("news", "a"));
  await assertStory(socket, ["1:a"]);
  assert.equal((await gateway.stop()).code, 0);
});
