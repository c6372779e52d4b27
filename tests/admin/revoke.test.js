import assert from "node:assert/strict";
import {
  assertProblem,
  nowSeconds,
  onBothStacks,
  openSocket,
  scenario,
  startGateway,
  startPeer,
  startPostgres,
  startPostgresGateway,
  token,
  until,
} from "../support/index.js";
import { assertStory, named, startLinkedGateway } from "../support/outages.js";
import { openStream } from "../support/sse.js";

async function assertThrownOut(client) {
  const error = await client.next("$error");
  assert.deepEqual([error.code, error.retryable, error.channel], ["unauthorized", false, undefined]);
  await client.closed();
}

async function assertRefused(gateway, jwt) {
  assertProblem(await gateway.get("/notifications", { token: jwt }), 401, "unauthorized");
  const socket = await openSocket(gateway);
  socket.send({ type: "hello", token: jwt, lastSeq: 0 });
  await assertThrownOut(socket);
  assert.deepEqual(socket.events, []);
}

onBothStacks("revoking a user", (stack) => {
  scenario("ends their connections and refuses their earlier tokens, also after a restart, but not later ones", async () => {
    const gateway = await stack.start();
    const [earlier, undated] = [await token("42"), await token("42", { iat: undefined })];
    const clients = [await gateway.connect({ token: earlier, lastSeq: 0 }), await openStream(gateway, {}, { token: undated })];
    const bystander = await gateway.connect({ token: await token("421"), lastSeq: 0 });

    const { body } = await gateway.post("/admin/revoke", { user: "42" });
    assert.equal(body.user, "42");
    await gateway.publish([...named("user:42", "private"), ...named("user:421", "a")]);
    for (const client of clients) {
      await assertThrownOut(client);
      assert.deepEqual(client.events, []);
    }
    await assertStory(bystander, ["1:a"]);
    await assertRefused(gateway, earlier);

    await gateway.restart();
    const moment = Math.floor(Date.parse(body.revokedAt) / 1000);
    for (const jwt of [earlier, undated, await token("42", { iat: moment })]) await assertRefused(gateway, jwt);
    await until(() => nowSeconds() > moment);
    const signedInAgain = await gateway.connect({ token: await token("42"), lastSeq: 0 });
    await assertStory(signedInAgain, ["1:private"]);
    signedInAgain.send({ type: "refresh", token: earlier });
    await assertThrownOut(signedInAgain);
  });
});

for (const [bus, flags] of [
  ["with Redis", {}],
  ["without Redis", { redisUrl: null }],
]) {
  scenario(`a revocation reaches every node, and one that starts later, ${bus}`, async () => {
    const gateway = await startPostgresGateway(flags);
    const peer = await startPeer(gateway);
    const jwt = await token("42");
    const clients = [await peer.connect({ token: jwt }), await openStream(peer, {}, { token: jwt })];
    await gateway.post("/admin/revoke", { user: "42" });
    for (const client of clients) await assertThrownOut(client);
    for (const node of [peer, await startPeer(gateway)]) await assertRefused(node, jwt);
  });
}

scenario("a node that was cut off across a restart of Postgres applies a revocation when it is back", async () => {
  const database = await (await startPostgres()).createDatabase();
  const isolated = await startLinkedGateway(database);
  const peer = await startGateway({ databaseUrl: database.url });
  const socket = await isolated.connect({ token: await token("42") });
  isolated.link.refuse();
  await peer.post("/admin/revoke", { user: "42" });
  await database.server.restart();
  isolated.link.restore();
  await assertThrownOut(socket);
});
