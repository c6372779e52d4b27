import assert from "node:assert/strict";
import { describe } from "node:test";
import {
  connect,
  createDatabase,
  publishPatiently,
  scenario,
  startGateway,
  startProxy,
  startRedis,
  token,
  until,
} from "../support/index.js";
import { assertStory, assertTryLater, named, startLinkedGateway } from "../support/outages.js";
import { openStream } from "../support/sse.js";

const LONG = { timeout: 90_000, interval: 200 };

// These mostly wait for timeouts, so they run side by side.
describe("a link that goes silent without closing", { concurrency: true }, () => {
  scenario("to Postgres is replaced for publishing, reading, the outbox and the commit feed", async () => {
    const database = await createDatabase();
    const gateway = await startLinkedGateway(database);
    const peer = await startGateway({ databaseUrl: database.url, noRelay: true });
    const socket = await gateway.watch("news");
    await gateway.publish(named("news", "a"));
    await socket.received(1);

    gateway.link.silence();
    await peer.publish(named("news", "from-peer"));
    await database.query("select seqgate.publish('news', 'note', '{}'::json, 'outboxed')");
    await Promise.all([socket.received(3, LONG.timeout), publishPatiently([gateway], named("other", "b"))]);
    await assertStory(socket, ["1:a", "2:from-peer", "3:outboxed"]);
    await until(async () => (await gateway.head("other")) === 1, LONG);
  });

  scenario("to Postgres, for new connections too, gives publishers 503 and not a hang", async () => {
    const gateway = await startLinkedGateway(await createDatabase());
    const socket = await gateway.watch("news");
    gateway.link.blackhole();
    assertTryLater(
      await gateway.post("/events", named("news", "a"), { signal: AbortSignal.timeout(30_000) }),
      503,
      "unavailable",
    );
    await socket.roundTrip();
    gateway.link.restore();
    await publishPatiently([gateway], named("news", "a"));
    await assertStory(socket, ["1:a"]);
  });

  scenario("to Redis delays no delivery, and is replaced for the stream, pub/sub and the buffer", async () => {
    const [database, redis] = await Promise.all([createDatabase(), startRedis()]);
    const link = await startProxy(redis.port);
    const gateway = await startGateway({ databaseUrl: database.url, redisUrl: redis.urlWith({ port: link.port }) });
    const peer = await startGateway({ databaseUrl: database.url });
    const listeners = async () => (await redis.client.client("LIST", "TYPE", "pubsub")).match(/\bid=\d+/g) ?? [];
    await until(async () => (await listeners()).length > 0);
    const silenced = await listeners();

    link.silence();
    const socket = await gateway.connect({ token: await token("42"), clientId: "tab", lastSeq: 0 });
    await gateway.publish(named("user:42", "local"));
    await peer.publish(named("user:42", "from-peer"));
    await socket.received(2);
    await redis.client.xadd("seqgate:outbox", "*", "channel", "user:42", "type", "note", "id", "streamed");
    await socket.received(3, LONG.timeout);
    await assertStory(socket, ["1:local", "2:from-peer", "3:streamed"]);
    await until(async () => (await listeners()).some((id) => !silenced.includes(id)), LONG);
    await until(async () => (await redis.client.zcard((await redis.client.keys("seqgate:buffer:*"))[0])) === 3, LONG);
  });

  scenario("to a client is closed after --idle-timeout, while a client that only answers pings stays", async () => {
    const gateway = await startGateway({ heartbeat: "1s", idleTimeout: "4s" });
    const link = await startProxy(gateway.port);
    const quiet = await gateway.connect({ token: await token("quiet"), lastSeq: 0 });
    await connect(link, { token: await token("gone"), lastSeq: 0 });
    const users = async () => (await gateway.get("/admin/clients")).body.clients.map(({ user }) => user).sort();
    assert.deepEqual(await users(), ["gone", "quiet"]);

    link.silence();
    await until(async () => !(await users()).includes("gone"));
    await gateway.publish(named("user:quiet", "a"));
    await assertStory(quiet, ["1:a"]);
  });

  scenario("to a socket or a stream with events due is closed when writing makes no progress", async () => {
    const gateway = await startGateway({ heartbeat: "1s", idleTimeout: "4s" });
    const link = await startProxy(gateway.port);
    await (await connect(link, { token: gateway.apiKey })).subscribe({ channel: "files" });
    await openStream(link, { channel: "files" }, { token: gateway.apiKey });
    link.stall();
    // More than the kernel's buffers hold.
    const batch = Array(20).fill({ channel: "files", type: "file", payload: "x".repeat(200_000) });
    for (let batches = 0; batches < 5; batches++) await gateway.publish(batch);
    await until(async () => (await gateway.get("/admin/clients")).body.clients.length === 0);
  });
});
