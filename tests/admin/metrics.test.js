import assert from "node:assert/strict";
import {
  assertProblem,
  findProgram,
  holdCommits,
  onBothStacks,
  range,
  runOk,
  scenario,
  startPostgresGateway,
  token,
  until,
} from "../support/index.js";
import { named } from "../support/outages.js";

const FIXED = [
  "seqgate_duplicate_events_total",
  "seqgate_outbox_unprocessed",
  "seqgate_outbox_oldest_age_seconds",
  "seqgate_stream_lag",
  "seqgate_events_sent_total",
  "seqgate_events_acked_total",
  "seqgate_dead_letters",
];

/** Waits until each series has its value. Gauges are sampled, so they may lag. */
function metricsBecome(gateway, expected) {
  return until(
    async () => {
      const actual = {};
      for (const series of Object.keys(expected)) actual[series] = await gateway.metric(series);
      assert.deepEqual(actual, expected);
      return true;
    },
    { what: "the metrics", interval: 100 },
  );
}

onBothStacks("metrics", (stack) => {
  scenario("the fixed names are there from start-up, at zero, in a form that promtool accepts", async () => {
    const gateway = await stack.start();
    const { text, headers } = await gateway.get("/metrics");
    assert.match(headers["content-type"], /^text\/plain/);
    for (const name of FIXED) assert.match(text, new RegExp(`^${name} 0$`, "m"));
    await runOk(findProgram("promtool"), ["check", "metrics"], { input: text });
    assert.equal(/^seqgate_redis_up /m.test(text), stack.name === "postgres");
  });

  scenario("they count what happened, and name no channel or user", async () => {
    const gateway = await stack.start();
    const socket = await gateway.connect({ token: await token("marigold"), clientId: "marigold-tab", lastSeq: 0 });
    await socket.next("$subscribed");
    await gateway.publish(named("user:marigold", "a", "b", "c", "d", "e"));
    await gateway.publish(named("user:marigold", "a", "b"));
    await socket.received(5);
    socket.ack(3);
    socket.ack(3);
    assertProblem(await gateway.get("/notifications?channel=marigold", { token: await token("other") }), 403, "forbidden");
    await gateway.get("/marigold");
    await gateway.post("/producers/marigold");
    await gateway.post("/producers/marigold");
    await gateway.post("/events", { producer: { name: "marigold", epoch: 1, seq: 1 }, events: named("news", "a") });

    await metricsBecome(gateway, {
      seqgate_events_published_total: 5,
      seqgate_duplicate_events_total: 2,
      seqgate_events_sent_total: 5,
      seqgate_events_acked_total: 3,
      seqgate_unacked_events: 2,
      seqgate_connections: 1,
      seqgate_subscriptions: 1,
      seqgate_fenced_producers_total: 1,
      seqgate_store_up: 1,
      'seqgate_errors_total{code="forbidden"}': 1,
    });
    const { text } = await gateway.get("/metrics");
    assert.doesNotMatch(text, /marigold/);
    for (const histogram of ["seqgate_commit_seconds", "seqgate_publish_to_ack_seconds"]) {
      assert.match(text, new RegExp(`^${histogram}_bucket{le="\\+Inf"} [1-9]`, "m"));
    }
    assert.ok((await gateway.metric("seqgate_memory_bytes")) > 1e6);

    await socket.drop();
    await metricsBecome(gateway, { seqgate_connections: 0, seqgate_subscriptions: 0, seqgate_unacked_events: 0 });
    await (await gateway.watch("user:marigold")).received(5);
    await metricsBecome(gateway, { 'seqgate_replayed_events_total{source="log"}': 5 });
  });
});

scenario("an outbox that nobody relays shows in the gauges and raises its alert, until a node relays it", async () => {
  const gateway = await startPostgresGateway({ noRelay: true });
  await gateway.database.query(`insert into seqgate.outbox (channel, type, created_at)
    select 'news', 'note', now() - interval '10 minutes' from generate_series(1, 3)`);
  await metricsBecome(gateway, { seqgate_outbox_unprocessed: 3 });
  assert.ok((await gateway.metric("seqgate_outbox_oldest_age_seconds")) >= 600);
  const { outbox, alerts } = await gateway.stats();
  assert.deepEqual([outbox.unprocessed, alerts.map(({ name }) => name)], [3, ["outbox_stalled"]]);

  await gateway.restart({ noRelay: false });
  await until(async () => (await gateway.head("news")) === 3 && (await gateway.stats()).alerts.length === 0);
  await metricsBecome(gateway, { seqgate_outbox_unprocessed: 0, seqgate_outbox_oldest_age_seconds: 0 });
});

scenario("stream entries that cannot be stored yet show as lag", async () => {
  const gateway = await startPostgresGateway();
  await gateway.publish(named("news", "first"));
  const commits = await holdCommits(gateway.database);
  for (const n of range(1, 5)) await gateway.redis.client.xadd("seqgate:outbox", "*", "channel", "news", "type", "note", "id", n);
  await metricsBecome(gateway, { seqgate_stream_lag: 5 });
  await commits.release();
  await metricsBecome(gateway, { seqgate_stream_lag: 0, seqgate_events_published_total: 6 });
});
