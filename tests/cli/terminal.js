// A real terminal for commands that draw: a private tmux server with one pane.
import assert from "node:assert/strict";
import { join } from "node:path";
import { Child, GATEWAY_BIN, findProgram, runOk, tempDir, until } from "../support/index.js";

const quote = (word) => `'${word.replaceAll("'", `'\\''`)}'`;

/** Runs `seqgate` with `args`. When it ends, the pane shows `exit N` and stays open. */
export async function inTerminal(args, { width = 120, height = 36, cwd = tempDir("cwd") } = {}) {
  const options = ["-u", "-f", "/dev/null", "-S", join(tempDir("tmux"), "socket")];
  const tmux = (...words) => runOk(findProgram("tmux"), [...options, "-N", ...words]);
  // In the foreground, so that the server is this test's child and ends with it.
  new Child(findProgram("tmux"), [...options, "-D"], { env: { SHELL: "/bin/sh", LANG: "C.UTF-8" }, endWith: "SIGTERM", stdio: "ignore" });
  await until(() => tmux("set", "-g", "status", "off").then(() => true), { what: "tmux to start" });
  const command = `trap : INT; ${[GATEWAY_BIN, ...args].map(quote).join(" ")}; echo "exit $?"; read line`;
  await tmux("new-session", "-d", "-x", width, "-y", height, "-c", cwd, command);

  const screen = () => tmux("capture-pane", "-p");
  return {
    screen,
    press: (...keys) => tmux("send-keys", ...keys),
    resize: (columns, rows) => tmux("resize-window", "-x", columns, "-y", rows),
    variable: async (name) => (await tmux("display", "-p", `#{${name}}`)).trim(),
    /** Waits until the screen matches every pattern, and returns it. */
    async shows(...patterns) {
      let text;
      const matches = async () => (text = await screen()) && patterns.every((pattern) => pattern.test(text));
      await until(matches, { interval: 100 }).catch(() => assert.fail(`waited for ${patterns.join(" and ")} in:\n${text}`));
      return text;
    },
  };
}
