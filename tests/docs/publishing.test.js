import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { run, runOk, startHttpServer, startRedis } from "../support/index.js";
import { followPage, newReader, readerWithGateway } from "./reader.js";
import { eventsOf42, psql, shopDatabase } from "./shop.js";

/** `publish(code, reader, env)` runs an HTTP snippet. Its first attempt is stored, and the answer lost. */
const retriesSafely = (publish) => async (code) => {
  const reader = await readerWithGateway();
  const { gateway } = reader;
  const statuses = [];
  const front = await startHttpServer(async (request, response) => {
    const answer = await gateway.post(request.url, await buffer(request), { headers: { authorization: request.headers.authorization } });
    if (statuses.push(answer.status) === 1) response.destroy();
    else response.writeHead(answer.status).end(answer.text);
  });
  const program = await publish(code.replace("http://127.0.0.1:8080", front.url), reader.dir);

  const published = await run(...program, { env: { SEQGATE_API_KEY: gateway.apiKey } });
  assert.match(published.stdout, /duplicate.: ?true/i, published.stderr);
  assert.equal(await gateway.head("user:42"), 1);

  const refused = await run(...program, { env: { SEQGATE_API_KEY: "wrong" } });
  assert.notEqual(refused.code, 0);
  assert.match(refused.stderr, /unauthorized/);
  assert.deepEqual(statuses, [200, 200, 401]);
};

async function shopWithGateway() {
  const database = await shopDatabase();
  const reader = await readerWithGateway({ SEQGATE_DATABASE_URL: database.url, DATABASE_URL: database.url });
  return { database, reader, gateway: reader.gateway };
}

followPage("docs/publishing.md", {
  "Python over HTTP (python)": retriesSafely((code) => ["python3", ["-c", code]]),
  "Go over HTTP (go)": retriesSafely(async (code, cwd) => {
    writeFileSync(join(cwd, "main.go"), code);
    assert.equal(await runOk("gofmt", ["-d", "main.go"], { cwd }), "");
    // With a cold cache this compiles net/http.
    await runOk("go", ["build", "main.go"], { cwd, env: { CGO_ENABLED: "0" }, timeout: 300_000 });
    return [join(cwd, "main"), []];
  }),
  async "In your transaction (sql)"(grants) {
    const { database, gateway } = await shopWithGateway();
    await psql(database.url, `create role app login; ${grants}`);
    const app = await database.connect({ user: "app" });
    await app.query("select seqgate.publish('user:42', 'allowed', '1')");
    assert.equal((await eventsOf42(gateway, 1))[0].type, "allowed");
    await assert.rejects(app.query("select * from seqgate.events"), /permission denied/);
  },
  async "SQL (sql)"(code) {
    const { database, gateway } = await shopWithGateway();
    await psql(database.url, code);
    const events = await eventsOf42(gateway, 3);
    assert.deepEqual(events.map(({ type }) => type), ["order.paid", "code.sent", "order.packed"]);
    assert.deepEqual((await gateway.get(`/receipts?channel=user:42&id=${events[1].id}`)).body, { state: "pending" });
  },
  async "Python in a transaction (python)"(code) {
    const { database, reader, gateway } = await shopWithGateway();
    await reader.feed("python3", [], code);
    const [{ id, payload }] = await eventsOf42(gateway, 1);
    assert.deepEqual({ id, payload }, { id: "order-123-refunded", payload: { order: 123 } });
    assert.equal(await database.value("select state from orders"), "refunded");
  },
  async "An outbox in another database (sh)"(code) {
    const database = await shopDatabase();
    const gateway = await (await newReader({ DATABASE_URL: database.url })).serve(code);
    await database.query("select seqgate.publish('user:42', 'apart', '1')");
    assert.equal((await eventsOf42(gateway, 1))[0].type, "apart");
    assert.equal((await gateway.stats()).store.kind, "sqlite");
  },
  async "To a Redis stream (sh)"(code) {
    const reader = await readerWithGateway({ SEQGATE_REDIS_URL: (await startRedis()).url });
    await reader.shell(code);
    const [{ id, payload }] = await eventsOf42(reader.gateway, 1);
    assert.deepEqual({ id, payload }, { id: "order-123-rated", payload: { stars: 5 } });
  },
});
