// Builds dist/: ES modules, CommonJS, the public types of each, and the element as one file.

import { execFileSync } from "node:child_process";
import { chmodSync, cpSync, mkdtempSync, readFileSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import typescript from "typescript";
import { bundleElement } from "./bundle.js";

const root = fileURLToPath(new URL("..", import.meta.url));
const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc");
// Built aside and then moved, so that a failed build leaves the last good one.
const out = mkdtempSync(join(root, ".dist-"));

/**
 * Deletes the declarations that no entry point leads to, so that an editor offers nothing internal.
 * @param {string} esm the compiler's output
 */
function dropInternalTypes(esm) {
  const { exports } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  /** @param {string} module */
  const typesOf = (module) => module.replace(/\.js$/, ".d.ts");
  const entries = Object.values(exports).flatMap((entry) => entry.import?.replace("./dist/esm", esm) ?? []);
  const reached = new Set(entries.map((entry) => typesOf(join(entry))));
  for (const file of reached) {
    for (const { fileName } of typescript.preProcessFile(readFileSync(file, "utf8")).importedFiles) {
      reached.add(typesOf(join(dirname(file), fileName)));
    }
  }
  for (const name of readdirSync(esm, { recursive: true, encoding: "utf8" })) {
    if (name.endsWith(".d.ts") && !reached.has(join(esm, name))) rmSync(join(esm, name));
  }
}

try {
  execFileSync(process.execPath, [tsc, "-p", root, "--outDir", join(out, "esm")], { stdio: "inherit" });
  dropInternalTypes(join(out, "esm"));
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
