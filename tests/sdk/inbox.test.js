import assert from "node:assert/strict";
import { isDeepStrictEqual } from "node:util";
import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { createInbox } from "seqgate/inbox";
import { useConnectionState, useInbox } from "seqgate/react";
import { onCleanup, range, scenario, shared, startGateway, startPeer, startPostgresGateway, startProxy, token, unique, until } from "../support/index.js";
import { TRANSPORTS, clientOf, follow, wiretap } from "./clients.js";

const common = shared(() => startGateway());

function inboxOf(client, options) {
  const inbox = createInbox(client, options);
  onCleanup(inbox.close);
  return inbox;
}

/** Waits until the inbox has this count and these items, newest first, with a `*` on the unread. */
async function holds(inbox, unread, items) {
  const view = () => {
    const state = inbox.getState();
    return [state.unread, state.items.map(({ seq, readAt }) => `${seq}${readAt ? "" : "*"}`).join(" ")];
  };
  await until(() => !inbox.getState().loading && isDeepStrictEqual(view(), [unread, items])).catch(() => {});
  assert.deepEqual(view(), [unread, items], inbox.getState().error);
}

async function setUp(events) {
  const [gateway, user] = [await common(), unique("u")];
  await gateway.fill(`user:${user}`, events);
  return { gateway, user, channel: `user:${user}` };
}

for (const transport of TRANSPORTS) {
  scenario(`an inbox on ${transport} pages, takes live events and follows another device`, async () => {
    const { gateway, user, channel } = await setUp(5);
    const here = inboxOf(clientOf(gateway, user, { transports: [transport] }), { pageSize: 2 });
    const there = inboxOf(clientOf(gateway, user));
    await holds(here, 5, "5* 4*");
    await gateway.fill(channel, 1);
    await holds(there, 6, "6* 5* 4* 3* 2* 1*");

    assert.equal(await there.markRead([5, 2]), true);
    await holds(here, 4, "6* 5 4*");
    while (here.getState().hasMore) await here.loadMore();
    await holds(here, 4, "6* 5 4* 3* 2 1*");
    await here.markAllRead();
    await here.markUnread([3]);
    await holds(here, 1, "6 5 4 3* 2 1");
    await holds(there, 1, "6 5 4 3* 2 1");
  });
}

scenario("inboxes on two nodes agree with the log after a seeded storm of events, reads and cut connections", async () => {
  const [gateway, user, channel] = [await startPostgresGateway(), "42", "user:42"];
  await gateway.fill(channel, 5);
  const proxy = await startProxy((await startPeer(gateway)).port);
  const inboxes = [proxy, gateway].map((way) => inboxOf(clientOf(way, user), { pageSize: 100 }));
  let seed = 7;
  const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
  let head = 5;
  const moves = [
    () => gateway.fill(channel, 1).then(() => head++),
    () => inboxes[random(2)].markRead([1 + random(head)]),
    () => inboxes[random(2)].markUnread([1 + random(head)]),
    () => (random(4) === 0 ? inboxes[random(2)].markAllRead() : random(3) === 0 && proxy.cut()),
  ];
  for (let round = 0; round < 30; round++) await Promise.all(range(1, 4).map(() => moves[random(moves.length)]()));

  const { notifications } = await gateway.page({ order: "desc" }, { token: await token(user) });
  const unread = notifications.filter(({ readAt }) => !readAt).length;
  const items = notifications.map(({ seq, readAt }) => `${seq}${readAt ? "" : "*"}`).join(" ");
  for (const inbox of inboxes) await holds(inbox, unread, items);
});

for (const transport of TRANSPORTS) {
  scenario(`an inbox that returns on ${transport} never counts what another device read meanwhile`, async () => {
    const { gateway, user, channel } = await setUp(0);
    const proxy = await startProxy(gateway.port);
    const client = clientOf(proxy, user, { transports: [transport] });
    const inbox = inboxOf(client);
    await holds(inbox, 0, "");
    await gateway.fill(channel, 1);
    await holds(inbox, 1, "1*");

    proxy.refuse();
    await until(() => client.state !== "connected");
    await gateway.fill(channel, 4);
    await gateway.post("/notifications/read", { seqs: [2, 3, 4] }, { token: await token(user) });
    const counts = [];
    inbox.subscribe(({ unread }) => counts.push(unread));
    proxy.restore();
    await holds(inbox, 2, "5* 4 3 2 1*");
    assert.equal(Math.max(...counts), 2);
  });
}

scenario("a $read frame that was lost is made up for at the next one", async () => {
  const { gateway, user } = await setUp(3);
  const tap = wiretap();
  const inbox = inboxOf(clientOf(gateway, user, { WebSocket: tap.WebSocket }));
  await until(() => tap.sentOf("ack").length > 0);
  tap.incoming = (frame) => (frame.seqs?.includes(1) ? [] : [frame]);
  for (const seq of [1, 2]) await gateway.post("/notifications/read", { seqs: [seq] }, { token: await token(user) });
  await holds(inbox, 1, "3* 2 1");
});

scenario("an inbox shares a channel with the app's handler and leaves its position alone", async () => {
  const { gateway, user, channel } = await setUp(3);
  const client = clientOf(gateway, user);
  const inbox = inboxOf(client);
  await gateway.fill(channel, 1);
  await holds(inbox, 4, "4* 3* 2* 1*");
  const reader = follow(client, { start: "oldest" });
  await gateway.fill(channel, 1);
  await reader.shows(range(1, 5));
  await holds(inbox, 5, "5* 4* 3* 2* 1*");
});

scenario("on a shared channel each user has their own read state, and a change of user shows theirs", async () => {
  const [gateway, channel, first, second] = [await common(), unique(), unique("u"), unique("u")];
  await gateway.fill(channel, 2);
  let user = first;
  const client = clientOf(gateway, user, { token: () => token(user, { channels: [channel] }) });
  const inbox = inboxOf(client, { channel });
  await holds(inbox, 2, "2* 1*");
  await inbox.markAllRead();
  await holds(inbox, 0, "2 1");
  user = second;
  client.reconnect();
  await holds(inbox, 2, "2* 1*");
});

scenario("an inbox shows a failure, changes nothing for it, and recovers by itself", async () => {
  const { gateway, user } = await setUp(2);
  const proxy = await startProxy(gateway.port);
  proxy.refuse();
  const inbox = inboxOf(clientOf(proxy, user));
  await until(() => inbox.getState().error?.code === "network");
  proxy.restore();
  await holds(inbox, 2, "2* 1*");

  proxy.refuse();
  assert.equal(await inbox.markRead([1]), false);
  assert.equal(inbox.getState().error.code, "network");
  await holds(inbox, 2, "2* 1*");
  proxy.restore();
  await until(() => !inbox.getState().error);
});

scenario("the hooks render on a server, where there is no client", () => {
  const Bell = () => `${useConnectionState(undefined)} ${useInbox(undefined).unread}`;
  assert.equal(renderToString(createElement(Bell)), "connecting 0");
});
