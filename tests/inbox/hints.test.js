import assert from "node:assert/strict";
import { onBothStacks, scenario, startPostgresGateway, token, unique, until } from "../support/index.js";
import { openStream } from "../support/sse.js";

// The names look like the text that a careless cut of the payload would search for.
const changed = (channel, n) => ({
  channel,
  type: 'a,"payload":',
  id: `${n},"payload":`,
  entityId: `ord_${n}`,
  payload: { payload: "secret" },
});
const withoutPayload = ({ payload, ...hint }) => hint;

onBothStacks("hints", (stack) => {
  scenario("are the stored events without their payloads, replayed or live, on every transport", async () => {
    const [gateway, channel] = [await stack.gateway(), unique()];
    await gateway.publish(changed(channel, 1));
    const hinted = [await gateway.watch(channel, { hints: true }), await openStream(gateway, { channel, since: 0, hints: true })];
    const whole = await gateway.watch(channel);
    await gateway.publish([changed(channel, 2), { channel, type: "bare" }]);

    const stored = await whole.received(3);
    assert.deepEqual(
      stored.map(({ entityId, payload }) => [entityId, payload?.payload]),
      [
        ["ord_1", "secret"],
        ["ord_2", "secret"],
        [undefined, undefined],
      ],
    );
    for (const client of hinted) assert.deepEqual(await client.received(3), stored.map(withoutPayload));
    for (const order of ["asc", "desc"]) {
      const { notifications } = await gateway.page({ channel, hints: true, order });
      assert.deepEqual(
        notifications.sort((a, b) => a.seq - b.seq),
        stored.map(withoutPayload),
      );
    }
  });
});

for (const hintsFirst of [true, false]) {
  scenario(`a client that buffered ${hintsFirst ? "hints" : "whole events"} gets what it asks for when it returns`, async () => {
    const gateway = await startPostgresGateway();
    const visit = async (hints) => {
      const socket = await gateway.connect({ token: await token("42"), clientId: "tab" });
      await socket.subscribe({ lastSeq: 0, hints });
      const [event] = await socket.received(1);
      await socket.drop();
      return event;
    };
    await gateway.publish(changed("user:42", 1));
    assert.equal("payload" in (await visit(hintsFirst)), !hintsFirst);
    await until(async () => (await gateway.redis.client.keys("seqgate:buffer:*")).length === 1);
    assert.equal("payload" in (await visit(!hintsFirst)), hintsFirst);
  });
}
