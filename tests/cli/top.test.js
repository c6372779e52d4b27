import assert from "node:assert/strict";
import { describe } from "node:test";
import { scenario, seqgate, startGateway, startPostgresGateway } from "../support/index.js";
import { flagsFor, startDefaultGateway } from "./target.js";
import { inTerminal } from "./terminal.js";

describe("seqgate top", { concurrency: 4 }, () => {
  scenario("it shows the gateway's figures, wide and narrow, and its keys work", async () => {
    const gateway = await startGateway({ retention: "36h" });
    await gateway.watch("news");
    await gateway.publish(["a", "b", "c", "a"].map((id) => ({ channel: "news", type: "note", id })));
    const top = await inTerminal(["top", ...flagsFor(gateway)]);
    const figures = [/Duplicate rate +25\.0%/, /Ids held +3\b/, /Connections +1\b/, /Unacked +3\b/, /No alerts/];
    await top.shows(/LIVE/, /Published 0\/s/, /3 in all/, ...figures);
    await gateway.fill("news", 500);
    await top.shows(/peak [1-9][\d,]*\/s · 503 in all/);

    await top.press("?");
    await top.shows(/Keys/, /Ctrl-C +quit/);
    await top.press("s");
    assert.ok(!(await top.shows(/Settings/, /retention +36h/)).includes(gateway.apiKey));
    await top.press("s", "p");
    await top.shows(/PAUSED/, /Ids held/);
    await top.press("p");

    await top.resize(36, 14);
    await top.shows(/LIVE/, /^Throughput/m, /^ {2}Ids held +503$/m, /↓ more/);
    await top.press("NPage", "NPage");
    await top.shows(/Uptime/);
    await top.press("q");
    await top.shows(/exit 0/);
    assert.equal(await top.variable("alternate_on"), "0");
  });

  scenario("a stopped relay raises the outbox alert, which clears when it runs again", async () => {
    const gateway = await startPostgresGateway({ noRelay: true, outboxAlertAge: "1s" });
    const top = await inTerminal(["top", ...flagsFor(gateway)]);
    await top.shows(/No alerts/, /Outbox rows +0\b/, /Redis +up/);
    await gateway.database.query("select seqgate.publish('news', 'note', '1'::json) from generate_series(1, 7)");
    await top.shows(/ALERT outbox_stalled/, /Outbox rows +7\b/, /Outbox lag +\d+s/);
    await gateway.restart({ noRelay: null });
    await top.shows(/LIVE/, /No alerts/, /Outbox rows +0\b/, /Ids held +7\b/);
  });

  scenario("beside a default gateway it needs no flags, and rides out a restart on another port", async () => {
    const gateway = await startDefaultGateway();
    const top = await inTerminal(["top"], { cwd: gateway.cwd });
    await top.shows(/LIVE/, new RegExp(`:${gateway.port}`));
    await gateway.kill();
    await top.shows(/RECONNECTING/, /cannot reach/);
    const successor = await startGateway({ dataDir: gateway.dataDir, apiKey: null });
    await top.shows(/LIVE/, new RegExp(`:${successor.port}`), /No alerts/);
  });

  scenario("control characters in a name are shown as escapes and do not reach the terminal", async () => {
    const gateway = await startPostgresGateway({ stream: "in\u001b]2;hijacked\u0007\u009b2J" });
    const top = await inTerminal(["top", ...flagsFor(gateway)]);
    await top.shows(/LIVE/);
    await top.press("s");
    await top.shows(/in\\u001b\]2;hijacked\\u0007\\u009b2J +lag 0/);
    assert.doesNotMatch(await top.variable("pane_title"), /hijacked/);
  });

  scenario("a wrong key, or no terminal, gets one line that says so", async () => {
    const gateway = await startGateway();
    const top = await inTerminal(["top", "--url", gateway.url, "--api-key", "wrong"], { width: 200 });
    await top.shows(/^error: .*check --api-key$/m, /exit 1/);
    const { code, stderr } = await seqgate(["top", ...flagsFor(gateway)]);
    assert.equal(code, 1);
    assert.match(stderr, /^error: top needs a terminal.*\n$/);
  });
});
