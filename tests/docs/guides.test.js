import assert from "node:assert/strict";
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { Child, createDatabase, freePort, request, startHttpServer, token, until } from "../support/index.js";
import { followPage, newReader, readerWithGateway } from "./reader.js";

followPage("docs/auth.md", {
  async "Issuing tokens (js)"(code) {
    const reader = await readerWithGateway();
    const use = "process.stdout.write(await tokenFor({ id: 42, team: 7 }));";
    const token = await reader.feed(process.execPath, ["--input-type=module"], code + use, { SEQGATE_JWT_SECRET: reader.secret("jwt-secret") });
    const status = async (channel) => (await reader.gateway.get(`/notifications?channel=${channel}`, { token })).status;
    assert.deepEqual(await Promise.all(["user:42", "team:7:news", "team:70:news"].map(status)), [200, 200, 403]);
  },
  async "Identity providers (sh)"(code) {
    const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const provider = await startHttpServer((_, response) => response.end(JSON.stringify({ keys: [publicKey.export({ format: "jwk" })] })));
    const gateway = await (await newReader()).serve(code.replaceAll("https://login.example.com", provider.url));
    const ours = { iss: `${provider.url}/`, aud: "notifications" };
    const status = async (claims) => (await gateway.get("/notifications", { token: await token("auth0|123", claims, { key: privateKey, alg: "ES256" }) })).status;
    assert.deepEqual(await Promise.all([ours, { ...ours, aud: "other" }, { ...ours, iss: "other" }].map(status)), [200, 401, 401]);
  },
});

followPage("docs/inbox.md", {
  async json(code) {
    const reader = await readerWithGateway();
    const { gateway } = reader;
    const user = await token("42", {}, { key: reader.secret("jwt-secret") });
    await gateway.fill("user:42", 2);
    const socket = await gateway.connect({ token: user });
    await gateway.post("/notifications/read", { seqs: [1] }, { token: user });
    const shown = JSON.parse(code);
    assert.deepEqual({ ...(await socket.next("$read")), readAt: shown.readAt }, shown);
  },
  async "The webhook (js)"(code) {
    const port = await freePort();
    const env = { SEQGATE_WEBHOOK_URL: `http://127.0.0.1:${port}`, SEQGATE_WEBHOOK_SECRET: `whsec_${randomBytes(32).toString("base64")}` };
    const { gateway, dir } = await readerWithGateway(env);
    const sendEmail = "const sendEmail = (event, { idempotencyKey }) => console.log(event.id, idempotencyKey);";
    const receiver = new Child(process.execPath, ["--input-type=module"], { input: sendEmail + code.replace("3000", port), cwd: dir, env });
    const unsigned = await until(() => request("POST", env.SEQGATE_WEBHOOK_URL, { body: { data: { id: "unsigned" } } }));
    assert.equal(unsigned.status, 500);
    await gateway.publish({ channel: "user:42", type: "payment.failed", id: "b", ackWithin: 0.1 });
    await receiver.printed(/^b msg_\S+\n/);
  },
});

/** Backs up a running gateway, restores it after a crash, and checks what a client that was ahead is told. */
async function restores(env, backUp, restore) {
  const reader = await readerWithGateway(env);
  const { gateway } = reader;
  const event = (id) => ({ channel: "user:42", type: "tick", id });
  await gateway.publish(event("kept"));
  await reader.shell(backUp);
  await gateway.publish(event("lost"));
  const lost = (await gateway.history("user:42")).at(-1);
  await gateway.kill();
  await reader.shell(restore);
  await reader.serve();

  const results = (await gateway.publish(["kept", "new", "lost"].map(event))).events;
  assert.deepEqual(results.map(({ seq, duplicate }) => [seq, duplicate]), [[1, true], [2, false], [3, false]]);
  assert.equal((await gateway.page({ channel: "user:42", since: lost.seq, lastMark: lost.mark })).reset, true);
}

followPage("docs/operations.md", {
  "The embedded store (sh)": (...steps) => restores({}, ...steps),
  "The Postgres store (sh)": async (...steps) => restores({ SEQGATE_DATABASE_URL: (await createDatabase()).url }, ...steps),
});
