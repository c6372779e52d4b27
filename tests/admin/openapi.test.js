import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { findProgram, onBothStacks, REPO_ROOT, run, scenario, startGateway, tempDir, token } from "../support/index.js";
import { startWebhook } from "../support/webhook.js";

const ROUTES = [
  "POST /events",
  "POST /producers/{name}",
  "GET /notifications",
  "POST /notifications/ack",
  "GET /notifications/count",
  "POST /notifications/read",
  "POST /notifications/unread",
  "GET /sse",
  "PUT /snapshots",
  "GET /receipts",
  "GET /healthz",
  "GET /readyz",
  "GET /metrics",
  "GET /admin/stats",
  "GET /admin/channels",
  "GET /admin/clients",
  "GET /admin/events",
  "GET /admin/dead-letters",
  "POST /admin/dead-letters/{id}/retry",
  "DELETE /admin/dead-letters/{id}",
  "POST /admin/revoke",
  "POST /admin/erase",
  "POST /admin/tokens",
];

const CHECKS = [
  "not_a_server_error",
  "status_code_conformance",
  "content_type_conformance",
  "response_headers_conformance",
  "response_schema_conformance",
  "ignored_auth",
];

async function schemathesis(gateway, credential, selection) {
  const args = [
    ...["run", `${gateway.url}/openapi.json`, "--url", gateway.url, "--header", `Authorization: Bearer ${credential}`],
    ...["--checks", CHECKS.join(), "--phases", "examples,coverage,fuzzing", "--seed", 1, "--max-examples", 10],
    ...["--generation-database", "none", "--suppress-health-check", "all", "--max-redirects", 0, "--no-shrink", "--no-color"],
    ...selection,
  ];
  const program = findProgram("schemathesis", [join(REPO_ROOT, ".tools/bin")]);
  // Each generated `wait` would hold its request for up to a minute.
  const cwd = tempDir("schemathesis");
  writeFileSync(join(cwd, "schemathesis.toml"), '[parameters]\n"query.wait" = 0\n');
  const { code, stdout, stderr } = await run(program, args, { cwd, timeout: 220_000 });
  assert.equal(code, 0, stdout + stderr);
  assert.match(stdout, /[1-9]\d+ generated/);
}

scenario("/openapi.json describes every route", async () => {
  const { body } = await (await startGateway()).get("/openapi.json", { token: null });
  const described = Object.entries(body.paths).flatMap(([path, item]) =>
    Object.keys(item).map((method) => `${method.toUpperCase()} ${path}`),
  );
  assert.deepEqual(
    ROUTES.filter((route) => !described.includes(route)),
    [],
  );
});

onBothStacks("Schemathesis", (stack) => {
  scenario("finds no server error and no answer that differs from the description", async () => {
    const gateway = await stack.start((await startWebhook()).flags);
    await gateway.fill("user:42", 3);
    // A stream never ends, so it has tests of its own.
    await schemathesis(gateway, gateway.apiKey, ["--exclude-path-regex", "^/(sse|ws)$"]);
    await schemathesis(gateway, await token("42", { channels: ["*"] }), ["--include-path-regex", "^/notifications"]);
    assert.doesNotMatch(gateway.logs, /panicked/);
  });
});
