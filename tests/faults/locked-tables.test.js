// Locks in Postgres: someone else's on the log's tables, and a busy publisher's on its channel.
import assert from "node:assert/strict";
import { publishPatiently, range, scenario, startPostgresGateway, until } from "../support/index.js";
import { assertStory, assertTryLater, named } from "../support/outages.js";

/** A node's 14 connections, and for each an abandoned one whose lock timeout has yet to pass. */
const MOST_BLOCKED = 28;

scenario("while the log's tables are locked, blocked backends do not pile up, and afterwards all resumes", async () => {
  const gateway = await startPostgresGateway();
  const watcher = await gateway.watch("news");
  await gateway.publish(named("news", "before"));
  await watcher.received(1);

  const [holder, observer] = await Promise.all([gateway.database.connect(), gateway.database.connect()]);
  await until(() => holder.query("rollback; begin; lock table seqgate.events, seqgate.channels nowait"));
  let most = 0;
  const blocked = async () => {
    const { rows } = await observer.query(`select pid || ' ' || query_start as statement from pg_stat_activity
      where datname = current_database() and application_name = 'seqgate' and wait_event_type = 'Lock'`);
    most = Math.max(most, rows.length);
    return rows.map(({ statement }) => statement);
  };

  for (const wave of range(1, 2)) {
    const listings = range(1, 20).map((n) => gateway.get(`/notifications?channel=room:${wave}:${n}`));
    const answers = Promise.all([...listings, gateway.post("/events", named("news", "during"))]);
    const waiting = await until(async () => {
      const statements = await blocked();
      return statements.length > 0 && statements;
    });
    await until(async () => !(await blocked()).some((statement) => waiting.includes(statement)), {
      what: "Postgres to end the blocked statements",
    });
    for (const answer of await answers) assertTryLater(answer, 503, "unavailable");
  }
  assert.ok(most <= MOST_BLOCKED, `${most} backends were blocked at once`);

  await holder.query("rollback");
  await publishPatiently([gateway], named("news", "during", "after"));
  await assertStory(watcher, ["1:before", "2:during", "3:after"]);
  await until(() => gateway.page({ channel: "room:1:1" }));
});

scenario("retention keeps up on a channel that is published to without pause", async () => {
  const gateway = await startPostgresGateway({ retention: "1s" });
  const { database } = gateway;
  // Slow commits, with the next one always waiting, keep the channel's row locked nearly all the time.
  await database.query(`
    create function linger() returns trigger language plpgsql as $$ begin perform pg_sleep(0.3); return null; end $$;
    create trigger linger after insert on seqgate.events for each statement execute function linger()`);

  let [published, stopped] = [0, false];
  const publishing = Promise.all(
    range(1, 4).map(async () => {
      while (!stopped) await publishPatiently([gateway], named("busy", `event-${++published}`));
    }),
  );
  const expireThrice = async () => {
    for (const round of range(1, 3)) {
      const newest = await until(() => database.value("select max(head)::int from seqgate.channels"), { interval: 200 });
      const gone = () => database.value("select floor >= $1 from seqgate.channels", [newest]);
      await until(gone, { what: `the events up to ${newest} to be removed, in round ${round}`, interval: 200 });
    }
  };
  await Promise.all([publishing, expireThrice().finally(() => (stopped = true))]);
  assert.equal(await gateway.head("busy"), published);
});
