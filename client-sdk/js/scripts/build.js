// Builds dist/: ES modules, CommonJS, the types of each, and the element as one file.

import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, mkdtempSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { bundleElement } from "./bundle.js";

const root = fileURLToPath(new URL("..", import.meta.url));
const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
// Built aside and then moved, so that a failed build leaves the last good one.
const out = mkdtempSync(join(root, ".dist-"));

try {
  execFileSync(process.execPath, [tsc, "-p", root, "--outDir", join(out, "esm")], { stdio: "inherit" });
  await build({ entryPoints: [join(out, "esm/**/*.js")], outdir: join(out, "cjs"), format: "cjs", target: "es2020" });
  cpSync(join(out, "esm"), join(out, "cjs"), { recursive: true, filter: (path) => !path.endsWith(".js") });
  writeFileSync(join(out, "cjs/package.json"), '{ "type": "commonjs" }\n');
  writeFileSync(join(out, "seqgate-inbox.js"), await bundleElement());
  chmodSync(out, 0o755);
  rmSync(join(root, "dist"), { recursive: true, force: true });
  renameSync(out, join(root, "dist"));
} finally {
  rmSync(out, { recursive: true, force: true });
}
