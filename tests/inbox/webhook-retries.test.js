import assert from "node:assert/strict";
import { describe } from "node:test";
import { freePort, onBothStacks, range, scenario, startHttpServer, until } from "../support/index.js";
import { assertStory, named } from "../support/outages.js";
import { startWebhook } from "../support/webhook.js";

const due = (id) => ({ channel: "user:42", type: "note", id, payload: { total: 2999 }, ackWithin: 1 });
const deadLetter = (gateway) => until(async () => (await gateway.deadLetters())[0]);

describe("a webhook that fails", { concurrency: true }, () => {
  onBothStacks("retries", (stack) => {
    scenario("back off and keep their webhook-id and body, across a restart too", async () => {
      const webhook = await startWebhook(() => [500, 429, 200][webhook.calls.length - 1] ?? 200);
      const gateway = await stack.start({ ...webhook.flags, webhookRetries: "1s,2s,1s" });
      await gateway.publish(due("a"));
      await until(() => webhook.calls.length === 2);
      await gateway.stop();
      await gateway.start();
      await until(() => webhook.calls.length === 3, { timeout: 60_000 });

      const [first, second, third] = webhook.calls;
      assert.equal(new Set(webhook.calls.map(({ id, text }) => id + text)).size, 1);
      assert.ok(second.at - first.at >= 900 && third.at - second.at >= 1800);
      assert.ok(third.headers["webhook-timestamp"] > first.headers["webhook-timestamp"], "each attempt is signed afresh");
      await gateway.publish({ ...due("last"), ackWithin: 2 });
      await webhook.calledFor("last");
      assert.equal(webhook.callsFor("a").length, 3, "a success ends them");
      assert.deepEqual(await gateway.deadLetters(), []);
    });

    scenario("end as a dead letter, which can be sent again", async () => {
      const webhook = await startWebhook(() => 503);
      const gateway = await stack.start({ ...webhook.flags, webhookRetries: "1s" });
      await gateway.publish(due("a"));
      const letter = await deadLetter(gateway);
      assert.deepEqual([letter.source, webhook.calls.length], ["webhook", 2]);
      assert.match(letter.reason, /503/);
      await until(async () => (await gateway.metric("seqgate_dead_letters")) === 1);

      webhook.answer = () => 204;
      const answer = await gateway.post(`/admin/dead-letters/${letter.id}/retry`);
      assert.deepEqual([answer.status, answer.body], [200, {}]);
      await until(() => webhook.calls.length === 3);
      assert.equal(new Set(webhook.calls.map(({ id, text }) => id + text)).size, 1);
      assert.deepEqual(await gateway.deadLetters(), []);
      assert.equal(await gateway.head("user:42"), 1, "the event is not published again");
    });
  });

  onBothStacks("an endpoint", (stack) => {
    scenario("that is down ends in a dead letter that does not show the URL's secret", async () => {
      const { flags } = await startWebhook();
      const webhookUrl = `http://127.0.0.1:${await freePort()}/hook?key=hunter2`;
      const gateway = await stack.start({ ...flags, webhookUrl, webhookRetries: "1s" });
      await gateway.publish(due("a"));
      const letter = await deadLetter(gateway);
      assert.match(letter.reason, /connect/i);
      assert.doesNotMatch(JSON.stringify(letter) + gateway.logs, /hunter2/);
    });

    scenario("that redirects has failed, and is not followed", async () => {
      let followed = 0;
      const elsewhere = await startHttpServer((_, response) => response.end(String(++followed)));
      const webhook = await startWebhook((_, response) => response.setHeader("location", elsewhere.url) && 307);
      const gateway = await stack.start({ ...webhook.flags, webhookRetries: "1s" });
      await gateway.publish(due("a"));
      assert.match((await deadLetter(gateway)).reason, /307/);
      assert.equal(followed, 0);
    });

    scenario("that hangs delays neither delivery nor later deadlines", async () => {
      const webhook = await startWebhook(() => new Promise(() => {}));
      const gateway = await stack.start(webhook.flags);
      await gateway.publish(range(1, 10).map((n) => due(`stuck-${n}`)));
      await until(() => webhook.calls.length === 10);

      const socket = await gateway.watch("news");
      await gateway.publish([...named("news", "a"), due("later")]);
      await assertStory(socket, ["1:a"]);
      await webhook.calledFor("later");
      assert.equal(webhook.calls.length, 11, "the hanging calls had not timed out yet");
    });
  });
});
