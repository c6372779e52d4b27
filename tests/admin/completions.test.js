import assert from "node:assert/strict";
import { runOk, scenario, seqgate } from "../support/index.js";

/** What bash offers for the last of `words`, with the printed script loaded. */
async function offered(...words) {
  const { stdout: script } = await seqgate(["completions", "bash"]);
  const ask = `COMP_WORDS=(seqgate "$@"); COMP_CWORD=$#
    _seqgate seqgate "\${COMP_WORDS[-1]}" "\${COMP_WORDS[-2]}"
    echo "\${COMPREPLY[@]}"`;
  return (await runOk("bash", ["-s", "--", ...words], { input: `${script}\n${ask}\n` })).trim().split(" ").sort();
}

scenario("bash completes commands, flags and their values", async () => {
  assert.deepEqual(await offered("t"), ["tail", "token", "top"]);
  assert.deepEqual(await offered("serve", "--reten"), ["--retention"]);
  assert.deepEqual(await offered("serve", "--log-format", ""), ["json", "text"]);
});

scenario("zsh and fish get scripts too, and an unknown shell is refused with the choices", async () => {
  assert.match((await seqgate(["completions", "zsh"])).stdout, /^#compdef seqgate/);
  assert.match((await seqgate(["completions", "fish"])).stdout, /^complete -c seqgate/m);
  const { code, stderr } = await seqgate(["completions", "nonesuch"]);
  assert.equal(code, 2);
  assert.match(stderr, /bash/);
});
