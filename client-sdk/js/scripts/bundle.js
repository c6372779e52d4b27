// The single-file builds for pages that have no bundler.

import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { minify } from "terser";

/** The copy of the core that the gateway embeds. It is committed, so that building the gateway needs no Node. */
export const SERVED_SDK = fileURLToPath(new URL("../../../gateway/assets/sdk.js", import.meta.url));

/** Property names that the core uses only on its own objects: never in its API, a frame or a built-in. */
const PRIVATE_NAMES = `accept ack acked ackLast begin call changed cleared connect deadlines emit expires failed feed
  finished handler held isLost key line link load opened options probe progressed reader readers receive received
  refresh refused remove renew report restart resubscribe room save session stop userChanged wanted watch working`.split(/\s+/);

/**
 * @param {string} entry a path under `src/`
 * @param {import("terser").MangleOptions} mangle
 * @returns {Promise<string>} one minified ES module
 */
async function bundle(entry, mangle) {
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL(`../src/${entry}`, import.meta.url))],
    bundle: true,
    format: "esm",
    target: "es2022",
    write: false,
  });
  const sources = outputFiles.map(({ text }) => text);
  const { code } = await minify(sources, { module: true, ecma: 2020, compress: { passes: 3 }, mangle });
  return `${code}\n`;
}

export const bundleCore = () =>
  bundle("index.ts", { properties: { builtins: true, regex: new RegExp(`^(${PRIVATE_NAMES.join("|")})$`) } });

export const bundleElement = () => bundle("element/index.ts", {});
