// deploy/nginx.conf in real nginx, changed only in its addresses and its log's path.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { createPublisher } from "seqgate/publisher";
import { API_KEY, Child, REPO_ROOT, findProgram, freePort, range, request, scenario, shared, startGateway, tempDir, token, unique, until } from "../support/index.js";
import { receiptBecomes, startWebhook } from "../support/webhook.js";
import { TRANSPORTS, clientOf, follow } from "./clients.js";

const setUp = shared(async () => {
  const gateway = await startGateway((await startWebhook()).flags);
  const [dir, port] = [tempDir("nginx"), await freePort()];
  let site = readFileSync(join(REPO_ROOT, "deploy/nginx.conf"), "utf8");
  const changes = { "server 127.0.0.1:8080;": `server 127.0.0.1:${gateway.port};`, "listen 80;": `listen 127.0.0.1:${port};`, "/var/log/nginx": dir };
  for (const [from, to] of Object.entries(changes)) {
    assert.ok(site.includes(from), from);
    site = site.replace(from, to);
  }
  const scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${dir}/${name};`);
  const main = `daemon off; master_process off; pid ${dir}/pid; events {} http { ${scratch.join(" ")}\n${site} }`;
  writeFileSync(join(dir, "nginx.conf"), main);
  const nginx = new Child(findProgram("nginx"), ["-p", dir, "-e", "stderr", "-c", join(dir, "nginx.conf")]);
  const url = `http://127.0.0.1:${port}`;
  await until(async () => nginx.exit || (await request("GET", `${url}/readyz`)).status === 200);
  assert.equal(nginx.exit, undefined, nginx.output);
  return { gateway, url, logs: () => nginx.output + readFileSync(join(dir, "seqgate.log"), "utf8") };
});

for (const transport of TRANSPORTS) {
  scenario(`${transport} passes nginx with live events, acks, and a restart of the gateway`, async () => {
    const [proxy, user] = [await setUp(), unique("u")];
    const channel = `user:${user}`;
    const publisher = createPublisher({ url: proxy.url, token: API_KEY });
    const reader = follow(clientOf(proxy, user, { transports: [transport] }), { lastSeq: 0 });
    await reader.started();
    await publisher.publish({ channel, type: "t", id: "a", ackWithin: 600 });
    await reader.shows([1]);
    await receiptBecomes(proxy.gateway, channel, "a", "acked");

    await proxy.gateway.restart();
    // Past nginx's default limit of 1 MiB for a request.
    await publisher.publishBatch(range(2, 11).map(() => ({ channel, type: "t", payload: "x".repeat(200_000) })));
    await reader.shows(range(1, 11));
  });
}

scenario("a token in the query string reaches none of nginx's logs, even when the gateway is down", async () => {
  const [{ gateway, url, logs }, secret] = [await setUp(), await token("42")];
  await gateway.kill();
  assert.equal((await request("GET", `${url}/sse?token=${secret}`)).status, 502);
  await request("GET", `${url}/last`);
  await until(() => logs().includes('"GET /last" 502'));
  assert.ok(!logs().includes(secret));
});
