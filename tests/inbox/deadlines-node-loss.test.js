import assert from "node:assert/strict";
import { describe } from "node:test";
import { publishPatiently, range, scenario, startPeer, startPostgresGateway, token, until } from "../support/index.js";
import { receipt, startWebhook } from "../support/webhook.js";

const USERS = 100;
const EVENTS_EACH = 100;
const events = (user) =>
  range(1, EVENTS_EACH).map((n) => ({ channel: `user:${user}`, type: "note", id: `${user}-${n}`, ackWithin: 5 }));

/** Connects users who ack all that they are sent. */
const attend = (node, users) =>
  Promise.all(users.map(async (user) => node.connect({ token: await token(`${user}`), lastSeq: 0, autoAck: true })));

describe("10,000 deadlines, half of them acked", { concurrency: true }, () => {
  for (const victim of [0, 1]) {
    scenario(
      `across kill -9 of the ${["first", "second"][victim]} node escalate every unacked event and no acked one`,
      async (t) => {
        const webhook = await startWebhook();
        const first = await startPostgresGateway(webhook.flags);
        const nodes = [first, await startPeer(first, webhook.flags)];
        const [doomed, survivor] = [nodes[victim], nodes[1 - victim]];
        const [attentive, absent] = [range(1, USERS / 2), range(USERS / 2 + 1, USERS)];
        const [displaced, staying] = [1, 0].map((parity) => attentive.filter((user) => user % 2 === parity));
        await Promise.all([attend(doomed, displaced), attend(survivor, staying)]);
        const publishFor = async (users) => {
          for (const user of users) await publishPatiently([nodes[user % 2]], events(user));
        };

        // The node dies with calls and acks in flight: the endpoint holds its answers until then.
        let release;
        const released = new Promise((resolve) => (release = resolve));
        webhook.answer = () => (webhook.calls.length > 500 ? released : 204);
        await publishFor([...attentive.slice(0, 40), ...absent]);
        await until(() => webhook.calls.length > 500, { timeout: 60_000 });
        await publishFor(attentive.slice(40));
        await doomed.kill();
        release(204);
        await attend(survivor, displaced);

        const unacked = absent.flatMap(events).map(({ id }) => id);
        await until(
          () => {
            const escalated = new Set(webhook.eventIds());
            return unacked.every((id) => escalated.has(id));
          },
          { timeout: 120_000, interval: 250 },
        );

        const acked = [];
        await Promise.all(
          range(0, 4).map(async (lane) => {
            for (const { channel, id } of attentive.filter((user) => user % 5 === lane).flatMap(events)) {
              const state = await until(async () => (await receipt(survivor, channel, id)).replace("pending", ""));
              // On a slow machine an ack may come too late. Then the app must have been told.
              if (state === "acked") acked.push(id);
              else await webhook.calledFor(id);
            }
          }),
        );
        const escalated = new Set(webhook.eventIds());
        assert.deepEqual(
          acked.filter((id) => escalated.has(id)),
          [],
        );
        assert.ok(acked.length >= 2500, `only ${acked.length} acks counted`);
        assert.equal(new Set(webhook.calls.map(({ id }) => id)).size, escalated.size, "a repeat keeps its webhook-id");
        t.diagnostic(
          `${acked.length} acked, ${escalated.size} escalated, ${webhook.calls.length - escalated.size} calls repeated`,
        );
      },
    );
  }
});
