import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { contentId, randomId, windowId } from "seqgate/publisher";

const vectors = JSON.parse(readFileSync(new URL("../../vectors/ids.json", import.meta.url), "utf8"));

test("content ids are those of the shared vectors", async () => {
  assert.ok(vectors.content.length > 0);
  for (const { name, channel, type, payload, id } of vectors.content) {
    assert.equal(await contentId(channel, type, JSON.parse(payload)), id, name);
  }
});

test("window ids are those of the shared vectors", () => {
  assert.ok(vectors.window.length > 0);
  for (const { name, key, windowSeconds, atMillis, id } of vectors.window) {
    assert.equal(windowId(key, windowSeconds, new Date(atMillis)), id, name);
  }
});

test("a content id covers the payload as it is published", async () => {
  const built = { at: new Date(0), absent: undefined };
  assert.equal(await contentId("c", "t", built), await contentId("c", "t", { at: "1970-01-01T00:00:00.000Z" }));
  assert.equal(await contentId("c", "t"), await contentId("c", "t", null));
});

test("a window that is not whole seconds, or a time that is not one, is refused", () => {
  for (const seconds of [0, -1, 1.5, NaN]) assert.throws(() => windowId("k", seconds), /whole number of seconds/);
  assert.throws(() => windowId("k", 1, new Date(NaN)), /must be a Date/);
});

test("random ids are 128 bits and do not repeat", () => {
  const ids = new Set(Array.from({ length: 1000 }, randomId));
  assert.equal(ids.size, 1000);
  for (const id of ids) assert.match(id, /^[0-9a-f]{32}$/);
});

test("random ids rise with the time", (t) => {
  t.mock.timers.enable({ apis: ["Date"], now: 0xff0 });
  const ids = Array.from({ length: 32 }, () => {
    t.mock.timers.tick(1);
    return randomId();
  });
  assert.deepEqual(ids, ids.toSorted());
});
