import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { SERVED_SDK, bundleCore } from "../scripts/bundle.js";

const served = readFileSync(SERVED_SDK, "utf8");

test("the module that the gateway serves is built from today's source", async () => {
  assert.ok(served === (await bundleCore()), "gateway/assets/sdk.js is stale: run `npm run embed -w seqgate`");
});

test("the module that the gateway serves is at most 7 KiB gzipped", (t) => {
  const size = gzipSync(served).length;
  t.diagnostic(`${size} bytes gzipped`);
  assert.ok(size <= 7 * 1024, `${size} bytes gzipped`);
});
