// The tarball from `npm pack`, installed into an empty project.
import assert from "node:assert/strict";
import { cpSync, readFileSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { API_KEY, REPO_ROOT, run, runOk, scenario, shared, startGateway, tempDir, unique } from "../support/index.js";

const { resolve } = createRequire(join(REPO_ROOT, "client-sdk/js/"));
const common = shared(() => startGateway());

const project = shared(async () => {
  const cwd = tempDir("project");
  writeFileSync(join(cwd, "package.json"), "{}");
  // Other test files are reading dist/, so it is packed as it is and not built again.
  await runOk("npm", ["pack", "-w", "seqgate", "--ignore-scripts", "--pack-destination", cwd], { cwd: REPO_ROOT });
  const tarball = readdirSync(cwd).find((name) => name.endsWith(".tgz"));
  await runOk("npm", ["install", "--offline", "--no-audit", "--no-fund", `./${tarball}`], { cwd });
  assert.deepEqual(readdirSync(join(cwd, "node_modules")).filter((name) => !name.startsWith(".")), ["seqgate"]);
  return cwd;
});

scenario("the package has a README and the project's licences, and no declarations of its inner parts", async () => {
  const installed = join(await project(), "node_modules/seqgate");
  assert.deepEqual(readdirSync(installed).sort(), ["LICENSE-APACHE", "LICENSE-MIT", "README.md", "dist", "package.json"]);
  for (const name of ["LICENSE-APACHE", "LICENSE-MIT"]) {
    assert.equal(readFileSync(join(installed, name), "utf8"), readFileSync(join(REPO_ROOT, name), "utf8"));
  }
  const declared = readdirSync(join(installed, "dist/esm/core")).filter((name) => name.endsWith(".d.ts"));
  assert.deepEqual(declared.sort(), ["api.d.ts", "error.d.ts"]);
});

const ENTRIES = { "": "connect", "/tabs": "connectShared", "/inbox": "createInbox", "/publisher": "createPublisher", "/element": "SeqgateInbox" };

const FORMS = {
  "ES modules": ["app.mjs", (name, path) => `import { ${name} } from "${path}";`],
  CommonJS: ["app.cjs", (name, path) => `const { ${name} } = require("${path}");`],
};

for (const [form, [file, load]] of Object.entries(FORMS)) {
  scenario(`from ${form} it publishes, receives, and lets the process end`, async () => {
    const [cwd, gateway, channel] = [await project(), await common(), unique()];
    const source = `${Object.entries(ENTRIES).map(([path, name]) => load(name, `seqgate${path}`)).join("\n")}
      console.log([${Object.values(ENTRIES)}].every((each) => typeof each === "function"));
      const options = { url: "${gateway.url}", token: "${API_KEY}" };
      const client = connect(options);
      client.subscribe({ channel: "${channel}", lastSeq: 0 }, ({ seq, payload }) => {
        console.log(seq, payload);
        client.close();
      });
      createPublisher(options).publish({ channel: "${channel}", type: "t", payload: "hello" });`;
    writeFileSync(join(cwd, file), source);
    assert.deepEqual(await run(process.execPath, [file], { cwd }), { code: 0, stdout: "true\n1 hello\n", stderr: "" });
  });
}

scenario("strict TypeScript accepts right uses and refuses wrong ones, as ES modules and as CommonJS", async () => {
  const cwd = tempDir("typed");
  cpSync(await project(), cwd, { recursive: true });
  symlinkSync(dirname(resolve("react/package.json")), join(cwd, "node_modules/react"));
  const source = readFileSync(new URL("typed-app.ts", import.meta.url), "utf8");
  writeFileSync(join(cwd, "app.mts"), source);
  writeFileSync(join(cwd, "app.cts"), source);
  const strict = ["--strict", "--exactOptionalPropertyTypes", "--noEmit", "--module", "node16", "--target", "es2022", "--skipDefaultLibCheck"];
  // One at a time, because each of the two declares the element's tag.
  for (const file of ["app.mts", "app.cts"]) {
    await runOk(process.execPath, [resolve("typescript/bin/tsc"), ...strict, file], { cwd, timeout: 120_000 });
  }
  const hooks = 'console.log(Object.keys(require("seqgate/react")).sort().join())';
  assert.equal(await runOk(process.execPath, ["-e", hooks], { cwd }), "useConnectionState,useInbox,useSubscription\n");
});
