// Unlike the JavaScript SDK's, the Rust SDK's producer goes on after a batch that was certainly not stored.
import assert from "node:assert/strict";
import { scenario, startGateway, unique } from "../support/index.js";
import { onBothSdks } from "./driver.js";
import { startFront } from "./front.js";

onBothSdks("a producer", (sdk) => {
  if (sdk.name !== "rust") return;

  scenario("a batch that is refused at once may be replaced, but not one whose first answer was lost", async () => {
    const front = await startFront(await startGateway());
    const backend = await sdk.backend(front);
    const [name, channel] = [unique("job"), unique()];
    const commit = (checkpoint) => backend("commit", { events: [{ channel, type: "note" }], checkpoint });
    await backend("openProducer", { name });
    const verdicts = [{ status: 413 }, "lose", { status: 413 }];
    front.intercept = () => verdicts.shift();

    await assert.rejects(commit("refused"), { code: "too_large" });
    await assert.rejects(commit("committed"), { code: "too_large" });
    await assert.rejects(commit("taken for a repeat"), /the producer again/);
    assert.equal((await backend("openProducer", { name })).checkpoint, "committed");
  });
});
