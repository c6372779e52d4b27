// GitHub's example webhook payloads, through each way in and across a crash.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import {
  assertLog, createOutboxDatabase, onBothStacks, publishPatiently, scenario, startRedis, token, xadd,
} from "../support/index.js";

const channel = "user:octocat";
// Indented, so that any re-encoding on the way would show.
const inputs = createRequire(import.meta.url)("@octokit/webhooks-examples").flatMap(({ name, examples }) =>
  examples.map((example, index) => ({ id: `${name}-${index}`, type: name, payload: JSON.stringify(example, null, 2) })),
);

/** Each starts a gateway, and gives a function that hands it one input. */
const ways = {
  async HTTP(stack) {
    const gateway = await stack.start();
    const send = ({ id, type, payload }) =>
      publishPatiently([gateway], `{"channel":"${channel}","type":"${type}","id":"${id}","payload":${payload}}`);
    return { gateway, send };
  },
  async "the outbox"(stack) {
    const own = stack.name === "embedded" ? await createOutboxDatabase() : undefined;
    const gateway = await stack.start({ outboxUrl: own?.url });
    const app = await (own ?? gateway.database).connect();
    const send = ({ id, type, payload }) => app.query("select seqgate.publish($1, $2, $3::json, $4)", [channel, type, payload, id]);
    return { gateway, send };
  },
  async "a Redis stream"(stack) {
    const own = stack.name === "embedded" ? await startRedis() : undefined;
    const gateway = await stack.start(own && { redisUrl: own.url });
    return { gateway, send: (input) => xadd((own ?? gateway.redis).client, { channel, ...input }) };
  },
};

onBothStacks("real input", (stack) => {
  for (const [way, setUp] of Object.entries(ways)) {
    scenario(`329 payloads sent through ${way} arrive once, in order and unchanged across kill -9`, async () => {
      assert.equal(inputs.length, 329);
      const { gateway, send } = await setUp(stack);
      const user = await token("octocat");
      const sendAll = async (from, to) => {
        for (const input of inputs.slice(from, to)) await send(input);
      };

      const before = await gateway.connect({ token: user, lastSeq: 0 });
      await sendAll(0, 100);
      await before.received(100);
      await sendAll(100, 130);
      await before.drop();
      await sendAll(130, 160);
      await Promise.all([sendAll(160, 260), gateway.restart()]);
      const last = before.events.at(-1);
      const after = await gateway.connect({ token: user, lastSeq: last.seq, lastMark: last.mark });
      await sendAll(260, 329);
      await after.received(329 - last.seq);

      const events = [...before.events, ...after.events];
      assertLog(events, inputs.map(({ id }) => id));
      events.forEach((event, index) => {
        assert.equal(event.type, inputs[index].type);
        assert.ok(event.text.includes(`"payload":${inputs[index].payload}`), `the payload of ${event.id} changed`);
      });

      for (let since = 0; since < 329; ) {
        const { text, body } = await gateway.get(`/notifications?since=${since}`, { token: user });
        assert.equal(body.head, 329);
        assert.ok(body.nextSince > since);
        const expected = events.slice(since, body.nextSince);
        assert.deepEqual(body.notifications.map(({ seq }) => seq), expected.map(({ seq }) => seq));
        body.notifications.forEach(({ readAt, ...stored }, index) => {
          assert.deepEqual(stored, expected[index]);
          assert.ok(text.includes(`"payload":${inputs[since + index].payload}`), `REST changed the payload of ${stored.id}`);
        });
        since = body.nextSince;
      }
    });
  }
});
