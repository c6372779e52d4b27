// The harness of the black-box tests. Importing it arranges the clean-up after a file's last test,
// so do any top-level `await` before declaring the first test.
//
//   onBothStacks("replay", (stack) => {
//     scenario("a client gets what it missed", async () => {
//       const gateway = await stack.start({ retention: "1h" });
//       await gateway.fill("user:42", 3);
//       const socket = await gateway.connect({ token: await token("42"), lastSeq: 1 });
//       await socket.received(2);
//       assert.deepEqual(socket.seqs(), [2, 3]);
//     });
//   });
//
// A script that is not a test imports the modules below directly and calls `cleanUp` itself.
import { after } from "node:test";
import { cleanUp } from "./cleanup.js";

export * from "./browser.js";
export * from "./certificates.js";
export * from "./cleanup.js";
export * from "./gateway.js";
export * from "./http.js";
export * from "./pgbouncer.js";
export * from "./ports.js";
export * from "./postgres.js";
export * from "./process.js";
export * from "./proxy.js";
export * from "./redis.js";
export * from "./socket.js";
export * from "./sources.js";
export * from "./stacks.js";
export * from "./tokens.js";
export * from "./traffic.js";
export * from "./until.js";

after(cleanUp);
