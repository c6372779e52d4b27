// The two pages whose snippets need a browser.
import assert from "node:assert/strict";
import { accessSync, constants } from "node:fs";
import { join } from "node:path";
import { REPO_ROOT } from "../support/index.js";
import { inPage } from "./browser.js";
import { readPage } from "./markdown.js";
import { followPage, readerWithGateway } from "./reader.js";
import { eventsOf42, psql, shopDatabase } from "./shop.js";

const tokenOf42 = async (reader) => (await reader.shell("target/release/seqgate token --user 42")).trim();

followPage("README.md", {
  // One command is a release build and the other runs this test, so only what they rely on is checked.
  async "seqgate (sh)"(code) {
    assert.deepEqual(code.match(/^.+?(?= +#)/gm), ["cargo run --release", "scripts/test"]);
    accessSync(join(REPO_ROOT, "scripts/test"), constants.X_OK);
    const manifest = readPage("Cargo.toml");
    assert.match(manifest, /^default-members = \["gateway"\]$/m);
    assert.equal(code.match(/Rust ([\d.]+)/)[1], manifest.match(/^rust-version = "(.+)"$/m)[1]);
  },
  async "A first notification (js)"(code) {
    const reader = await readerWithGateway();
    await reader.gateway.publish({ channel: "user:42", type: "hello", payload: "world" });
    const logged = await inPage(reader.local(code).replace("<token>", await tokenOf42(reader)));
    assert.deepEqual(await logged(1), ["1 world"]);
  },
  async "A first notification (sql)"(code) {
    const { url } = await shopDatabase();
    const { gateway } = await readerWithGateway({ SEQGATE_DATABASE_URL: url });
    await psql(url, code.replace("commit;", "rollback;").replace("order.confirmed", "rolled.back"));
    await psql(url, code);
    assert.deepEqual((await eventsOf42(gateway, 1)).map(({ type }) => type), ["order.confirmed"]);
  },
});

async function resumesAfterACrash(code) {
  const reader = await readerWithGateway();
  await reader.gateway.publish({ channel: "user:42", type: "before" });
  const logged = await inPage(reader.local(code), await tokenOf42(reader));
  await logged(1);
  await reader.gateway.kill();
  await reader.serve();
  await reader.gateway.publish({ channel: "user:42", type: "after" });
  assert.deepEqual(await logged(2), ["1 before", "2 after"]);
}

followPage("docs/protocol.md", {
  async json(code) {
    const { gateway } = await readerWithGateway();
    const shown = JSON.parse(code);
    await gateway.publish({ channel: shown.channel, type: shown.type, id: shown.id, payload: shown.payload });
    const [stored] = await gateway.history(shown.channel);
    assert.equal(JSON.stringify({ ...stored, seq: shown.seq, mark: shown.mark, createdAt: shown.createdAt }), code.trim());
  },
  "WebSocket (js)": resumesAfterACrash,
  "Server-sent events (js)": resumesAfterACrash,
});
