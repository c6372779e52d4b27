import assert from "node:assert/strict";
import { gzipSync } from "node:zlib";
import { assertProblem, onBothStacks, scenario, unique } from "../support/index.js";

/** Each is the third line of a body whose first line is a good event. `@` stands for the channel. */
const THIRD_LINES = {
  "undeclared bytes that are not UTF-8": ['{"channel":"@","type":"note","payload":"caf\xe9"}', /UTF-8/],
  "a field given twice": ['{"channel":"@","type":"note","id":"a","id":"b"}', /(twice|duplicate).*`id`|`id`.*twice/],
  "a field given in both its spellings": ['{"channel":"@","type":"note","id":"a","event_id":"b"}', /twice|duplicate|both/],
  "a trailing comma in an event": ['{"channel":"@","type":"note",}', /trailing comma/],
  "a trailing comma in a payload": ['{"channel":"@","type":"note","payload":[1,2,]}', /trailing comma/],
  "a misspelt field": ['{"channel":"@","type":"note","Id":"a"}', /`Id`/],
  "a missing field": ['{"channel":"@"}', /`type`/],
  "an event that is cut short": ['{"channel":"@","type":"no', /EOF|end/],
  "a value that is no event": ["42", /object|event/],
  "single quotes": ["{'channel':'@','type':'note'}", /string|quote/],
  "NaN, as Python writes it": ['{"channel":"@","type":"note","payload":NaN}', /value|NaN/],
};

onBothStacks("ambiguous input", (stack) => {
  /** Sends what `write` makes of a good event's text, and checks the refusal and that nothing was stored. */
  async function assertRefused(write, causes, headers) {
    const [gateway, channel] = [await stack.gateway(), unique()];
    const answer = await gateway.post("/events", write(JSON.stringify({ channel, type: "note" }), channel), { headers });
    for (const cause of causes) assertProblem(answer, 400, "invalid_request", cause);
    assert.equal(answer.body.retryable, false);
    assert.equal(await gateway.head(channel), 0);
  }

  for (const [fault, [line, cause]] of Object.entries(THIRD_LINES)) {
    scenario(`${fault} is refused with its cause and line, in JSON Lines and in an array`, async () => {
      const bytes = (text, channel) => Buffer.from(text.replace("@", channel), "latin1");
      await assertRefused((good, channel) => bytes(`${good}\r\n\r\n${line}`, channel), [cause, /line 3\b/]);
      await assertRefused((good, channel) => bytes(`[\n${good},\n${line}]`, channel), [cause, /line 3\b/]);
    });
  }

  scenario("a trailing comma after an array's last event is refused with its line", () =>
    assertRefused((good) => `[\n${good},]`, [/trailing comma/, /line 2\b/]),
  );

  scenario("events given twice in one batch object are refused", () =>
    assertRefused((good) => `{"events":[${good}],\n"events":[${good}]}`, [/events/, /twice|duplicate/, /line 2\b/]),
  );

  scenario("UTF-16 with half a character is refused", () =>
    assertRefused(
      (good) => Buffer.from(`\ufeff${good}\n${good.replace("note", "no\ud83dte")}`, "utf16le"),
      [/UTF-16/i, /line 2\b/],
    ),
  );

  scenario("a charset that nobody knows is refused by name", () =>
    assertRefused((good) => good, [/klingon/], { "content-type": "application/json; charset=klingon" }),
  );

  scenario("a gzip body that is cut short, or is not gzip, is refused", async () => {
    await assertRefused((good) => gzipSync(good).subarray(0, -6), [/gzip/], { "content-encoding": "gzip" });
    await assertRefused((good) => good, [/gzip/], { "content-encoding": "gzip" });
  });

  scenario("an empty body is refused", () => assertRefused(() => " \r\n", [/empty|no event/]));

  scenario("a query parameter given twice is refused by name", async () => {
    const answer = await (await stack.gateway()).get("/notifications?channel=news&since=1&since=2");
    assertProblem(answer, 400, "invalid_request", /since/);
  });
});
