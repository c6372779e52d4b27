// Rewrites the copy of the core that the gateway serves. It is not a part of `build`,
// or a build before the tests would hide that the committed copy is stale.

import { writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { SERVED_SDK, bundleCore } from "./bundle.js";

const code = await bundleCore();
writeFileSync(SERVED_SDK, code);
console.log(`${SERVED_SDK}: ${Buffer.byteLength(code)} bytes, ${gzipSync(code).length} gzipped`);
