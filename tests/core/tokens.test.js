// Which JWTs are believed. The store plays no part, so these run on the embedded one.
import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe } from "node:test";
import { UnsecuredJWT } from "jose";
import {
  assertProblem, nowSeconds, range, scenario, shared, startGateway, startHttpServer, tempDir, token, until,
} from "../support/index.js";

const KEY_TYPES = { RS256: ["rsa", { modulusLength: 2048 }], ES256: ["ec", { namedCurve: "P-256" }], EdDSA: ["ed25519"] };

function keyPair(alg, kid) {
  const { publicKey, privateKey } = generateKeyPairSync(...KEY_TYPES[alg]);
  return {
    pem: publicKey.export({ type: "spki", format: "pem" }),
    jwk: { ...publicKey.export({ format: "jwk" }), kid, alg, use: "sig" },
    sign: (header) => token("42", {}, { key: privateKey, alg, kid, ...header }),
  };
}

const read = async (gateway, credential) => gateway.get("/notifications", { token: await credential });

async function assertAccepted(gateway, credential) {
  const answer = await read(gateway, credential);
  assert.equal(answer.status, 200, answer.text);
  assert.equal((await gateway.connect({ token: await credential })).welcome.user, "42");
}

const assertRefused = async (gateway, credential, detail) => assertProblem(await read(gateway, credential), 401, "unauthorized", detail);

describe("claims", () => {
  const plain = shared(() => startGateway());

  scenario("an HS256 token is accepted, with a fractional exp and an audience that nobody asked for", async () => {
    await assertAccepted(await plain(), token("42", { exp: nowSeconds() + 600.25, iat: nowSeconds() - 0.5, aud: ["a", "b"] }));
  });

  scenario("a token needs sub and exp, and the refusal names the claim", async () => {
    await assertRefused(await plain(), token(undefined), /sub/);
    await assertRefused(await plain(), token(""), /sub/);
    await assertRefused(await plain(), token("42", { exp: undefined }), /exp/);
  });

  scenario("a token that has just expired gets no leeway, and may be retried with a new one", async () => {
    const answer = await read(await plain(), token("42", { exp: nowSeconds() - 1 }));
    assertProblem(answer, 401, "token_expired");
    assert.equal(answer.body.retryable, true);
  });

  scenario("a token that is not valid yet, unsigned or signed with another secret is refused", async () => {
    await assertRefused(await plain(), token("42", { nbf: nowSeconds() + 600 }));
    await assertRefused(await plain(), new UnsecuredJWT({ sub: "42", exp: nowSeconds() + 600 }).encode());
    await assertRefused(await plain(), token("42", {}, { key: "another secret" }));
    await assertRefused(await plain(), token("42", { exp: 1 }, { key: "another secret" }));
  });

  scenario("a configured audience and issuer must be present and match, and aud may be a list", async () => {
    const gateway = await startGateway({ jwtAudience: "seqgate", jwtIssuer: "https://id.example.com/" });
    const good = { aud: "seqgate", iss: "https://id.example.com/" };
    await assertAccepted(gateway, token("42", good));
    await assertAccepted(gateway, token("42", { ...good, aud: ["api", "seqgate"] }));
    for (const aud of [undefined, "api", ["api"], []]) await assertRefused(gateway, token("42", { ...good, aud }), /aud/);
    for (const iss of [undefined, "https://other.example.com/"]) await assertRefused(gateway, token("42", { ...good, iss }), /iss/);
  });

  scenario("several API keys work at once, so that one can be rotated out", async () => {
    const gateway = await startGateway({ apiKey: ["old-key", "new-key"] });
    const event = { channel: "a", type: "a" };
    for (const key of ["old-key", "new-key"]) await gateway.publish(event, { token: key });
    await gateway.restart({ apiKey: "new-key" });
    assertProblem(await gateway.post("/events", event, { token: "old-key" }), 401, "unauthorized");
    await gateway.publish(event, { token: "new-key" });
  });

  scenario("no credential reaches the log, even at its most detailed", async () => {
    const gateway = await startGateway({ logLevel: "trace" });
    const [good, bad] = [await token("42"), await token("42", {}, { key: "another secret" })];
    await assertAccepted(gateway, good);
    await assertRefused(gateway, bad);
    await gateway.fill("a", 1);
    await gateway.stop();
    assert.notEqual(gateway.logs, "");
    for (const secret of [good, bad, gateway.apiKey, gateway.flags.jwtSecret]) assert.ok(!gateway.logs.includes(secret));
  });
});

describe("a public key", () => {
  for (const alg of Object.keys(KEY_TYPES)) {
    scenario(`${alg} tokens are checked against a PEM file or PEM text`, async () => {
      const key = keyPair(alg);
      const path = join(tempDir(), "public.pem");
      writeFileSync(path, key.pem);
      for (const jwtPublicKey of [path, key.pem]) {
        const gateway = await startGateway({ jwtPublicKey, jwtSecret: null });
        await assertAccepted(gateway, key.sign());
        await assertRefused(gateway, keyPair(alg).sign());
        await assertRefused(gateway, token("42", {}, { key: key.pem, alg: "HS256" }));
      }
    });
  }
});

describe("a JWKS URL", () => {
  async function startProvider(keys, flags) {
    const provider = { keys, fetches: 0, down: false };
    const { url } = await startHttpServer((_request, response) => {
      provider.fetches++;
      response.writeHead(provider.down ? 503 : 200, { "content-type": "application/json" });
      response.end(provider.down ? "{}" : JSON.stringify({ keys: provider.keys.map(({ jwk }) => jwk) }));
    });
    return Object.assign(provider, { gateway: await startGateway({ jwksUrl: `${url}/keys`, jwtSecret: null, ...flags }) });
  }

  scenario("each key of the set is found by its kid, and a key of an unknown kind is skipped", async () => {
    const keys = Object.keys(KEY_TYPES).map((alg) => keyPair(alg, `key-${alg}`));
    const { gateway } = await startProvider([{ jwk: { kty: "future", kid: "x" } }, ...keys]);
    for (const key of keys) await assertAccepted(gateway, key.sign());
    await assertRefused(gateway, keyPair("ES256", "key-ES256").sign());
  });

  scenario("an unknown kid fetches the set again, which retires the keys that left it", async () => {
    const [old, next] = [keyPair("ES256", "old"), keyPair("ES256", "next")];
    const provider = await startProvider([old], { jwksCooldown: "1s" });
    await assertAccepted(provider.gateway, old.sign());
    provider.keys = [next];
    await until(async () => (await read(provider.gateway, next.sign())).status === 200);
    await assertRefused(provider.gateway, old.sign());
  });

  scenario("unknown kids within the cool-down cause no flood of fetches", async () => {
    const key = keyPair("ES256", "known");
    const provider = await startProvider([key], { jwksCooldown: "1h" });
    await assertAccepted(provider.gateway, key.sign());
    for (const n of range(1, 20)) assert.notEqual((await read(provider.gateway, key.sign({ kid: `unknown-${n}` }))).status, 200);
    assert.ok(provider.fetches <= 2, `${provider.fetches} fetches`);
  });

  scenario("the cached keys outlive an outage of the provider", async () => {
    const key = keyPair("ES256", "known");
    const provider = await startProvider([key], { jwksCooldown: "1s" });
    await assertAccepted(provider.gateway, key.sign());
    provider.down = true;
    const before = provider.fetches;
    await until(async () => (await read(provider.gateway, key.sign({ kid: "unknown" }))) && provider.fetches > before);
    await assertAccepted(provider.gateway, key.sign());
  });
});
