import assert from "node:assert/strict";
import { scenario, shared, startPostgresGateway, until } from "../support/index.js";
import { against, figure, loadtest, privately, report, violations } from "./loadtest.js";

const sharedGateway = shared(() => startPostgresGateway());
const running = async () => against(await sharedGateway());

scenario("idle connections each still get an event", async () => {
  const result = await report("idle", { ...privately("embedded"), clients: 50, duration: "100ms" });
  assert.equal(result.counts.deliveries, 50);
  assert.equal(typeof figure(result, "gateway memory for each connection"), "number");
});

scenario("a paced load sends rate × duration events through all three ways in", async () => {
  const flags = { via: "http,outbox,stream", clients: 20, rate: 300, duration: "500ms" };
  const { counts, latency } = await report("users", { ...(await running()), ...flags });
  assert.deepEqual(counts, { published: 150, confirmed: 150, unknown: 0, rolledBack: 0, stored: 150, deliveries: 150 });
  assert.equal(latency.find(({ name }) => name === "publish to receipt").count, 150);
});

scenario("a broadcast reaches every client, also when they use the API key", async () => {
  const flags = { clients: 30, rate: 40, duration: "500ms", noTokens: true };
  const { counts } = await report("broadcast", { ...(await running()), ...flags });
  assert.equal(counts.stored, 20);
  assert.equal(counts.deliveries, 20 * 30);
});

scenario("in a storm every client returns and catches up", async () => {
  const result = await report("storm", { ...(await running()), clients: 40, behind: 5 });
  assert.equal(result.traffic.connections, 2 * 40);
  assert.equal(result.counts.deliveries, 40 * (1 + 5));
  assert.ok(figure(result, "time until all are whole") > 0);
});

scenario("an outbox backlog is delivered whole", async () => {
  const result = await report("backlog", { ...(await running()), clients: 20, events: 2500 });
  assert.equal(result.counts.deliveries, 2500);
  assert.ok(figure(result, "events relayed") > 0);
});

scenario("a soak run too short for retention says that the store is still growing", async () => {
  const flags = { clients: 10, rate: 100, payloadBytes: 100_000, batch: 1, duration: "2s" };
  const result = await report("soak", { ...privately("embedded"), ...flags }, [3]);
  assert.deepEqual(violations(result), []);
  assert.deepEqual(
    result.trends.map(({ name }) => name),
    ["data directory", "gateway descriptors", "gateway memory"],
  );
  assert.ok(result.missed.includes("data directory is still growing"), result.missed.join());
});

scenario("a database that drops committed outbox rows makes the run fail with a loss", async () => {
  const gateway = await startPostgresGateway();
  await gateway.database.query(`
    create function swallow() returns trigger language plpgsql as 'begin return null; end';
    create trigger swallow before insert on seqgate.outbox
      for each row when (new.id like '%-7') execute function swallow()`);
  const flags = { via: "outbox", clients: 5, rate: 100, duration: "200ms", patience: "2s" };
  const { code, stdout, stderr } = await loadtest("users", { ...against(gateway), ...flags });
  assert.equal(code, 1, stdout + stderr);
  assert.match(stdout, /FAILED[^]*lost: event 7 on \S+ was confirmed, but is not in the log/);
});

scenario("publishing goes on at its pace while the gateway is frozen, and the wait counts as latency", async () => {
  const gateway = await startPostgresGateway();
  const flags = { via: "http,stream", publishers: 1, clients: 5, rate: 100, duration: "4s" };
  const run = report("users", { ...against(gateway), ...flags });
  await until(() => gateway.metric("seqgate_events_published_total"));
  await gateway.freeze();
  const added = () => gateway.redis.client.xlen("seqgate:outbox");
  const before = await added();
  await until(async () => (await added()) >= before + 30);
  gateway.thaw();
  const { counts, latency } = await run;
  assert.equal(counts.deliveries, 400);
  // Timed from the actual send, only the one request in flight would be slow, and p99 would miss it.
  assert.ok(latency.find(({ name }) => name === "publish to confirmation").p99 >= 100);
});

scenario("bad input ends with 2 and names the cause", async () => {
  const target = await running();
  const cases = [
    [{}, /--url.*--gateway-bin/],
    [{ ...target, apiKey: "not-the-key" }, /401 Unauthorized/],
    [{ ...target, redisUrl: null, via: "stream" }, /needs --redis-url/],
    [{ ...target, clients: 1, payloadBytes: 300_000 }, /refused: 413.*--max-payload/],
    [{ gatewayBin: "/no/such/seqgate" }, /cannot run \/no\/such\/seqgate/],
  ];
  for (const [flags, cause] of cases) {
    const { code, stderr } = await loadtest("users", flags);
    assert.equal(code, 2, stderr);
    assert.match(stderr, cause);
    assert.ok(!stderr.includes("not-the-key"));
  }
});
