// The alert rules, the dashboard and the manual, against promtool and against what a gateway serves.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { parse, stringify } from "yaml";
import { findProgram, REPO_ROOT, runOk, scenario, startPostgresGateway, tempDir } from "../support/index.js";
import { readRepoFile } from "./compose.js";

const RULES = "deploy/prometheus/alerts.yml";
const RULE_TESTS = "deploy/prometheus/alerts.test.yml";
const DASHBOARD = "deploy/grafana/dashboard.json";
const MANUAL = "docs/monitoring.md";

const promtool = (args, options) => runOk(findProgram("promtool"), args, { cwd: REPO_ROOT, ...options });
const metricsIn = (text) => [...new Set(text.match(/\bseqgate_\w+/g))];

test("the alert rules pass their promtool tests", async () => {
  assert.match(await promtool(["test", "rules", RULE_TESTS]), /SUCCESS/);
});

test("promtool accepts the scrape configuration", async () => {
  assert.match(await promtool(["check", "config", "--syntax-only", "deploy/prometheus/prometheus.yml"]), /SUCCESS/);
});

test("every alert fires in a test, says what to do, and is in the manual", () => {
  const { rules } = parse(readRepoFile(RULES)).groups[0];
  assert.ok(rules.length > 0);
  for (const { alert, annotations } of rules) {
    assert.ok(readRepoFile(RULE_TESTS).includes(`alertname="${alert}"`), `${alert} has no test`);
    assert.ok(annotations.summary && annotations.description, `${alert} has no advice`);
    assert.ok(readRepoFile(MANUAL).includes(`\`${alert}\``), `${alert} is not in the manual`);
  }
});

test("every query of the dashboard is valid PromQL", async () => {
  const queries = JSON.parse(readRepoFile(DASHBOARD)).panels.flatMap((panel) => panel.targets);
  const rules = queries.map(({ expr }, index) => ({
    record: `query:${index}`,
    expr: expr.replaceAll("$__rate_interval", "1m"),
  }));
  const file = join(tempDir("rules"), "queries.yml");
  writeFileSync(file, stringify({ groups: [{ name: "dashboard", rules }] }));
  assert.match(await promtool(["check", "rules", file]), /SUCCESS: [1-9]\d+ rules found/);
});

scenario(
  "the rules, the dashboard and the manual name only metrics that the gateway serves, and the manual names all",
  async () => {
    const gateway = await startPostgresGateway();
    const socket = await gateway.watch("news");
    await gateway.fill("news", 1);
    await socket.received(1);
    socket.ack(1, "news");
    await socket.roundTrip();
    await gateway.get("/notifications", { token: null });

    const { text } = await gateway.get("/metrics");
    const families = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name);
    const served = new Set([...families, ...text.match(/^\w+/gm)]);
    for (const file of [RULES, DASHBOARD, MANUAL]) {
      const named = metricsIn(readRepoFile(file));
      assert.ok(named.length > 5, file);
      assert.deepEqual(
        named.filter((name) => !served.has(name)),
        [],
        `${file} names metrics that are not served`,
      );
    }
    const documented = metricsIn(readRepoFile(MANUAL));
    assert.deepEqual(
      families.filter((name) => !documented.includes(name)),
      [],
      "metrics missing from the manual",
    );
    assert.match(text, /^seqgate_errors_total\{code="unauthorized"\} 1$/m);
    assert.match(text, /^seqgate_replayed_events_total\{source="log"\}/m);
    await promtool(["check", "metrics"], { input: text });
  },
);
