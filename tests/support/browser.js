import { onCleanup } from "./cleanup.js";
import { findProgram } from "./process.js";

const FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
];

/**
 * Headless Chromium from the PATH, or from `CHROMIUM_BIN`. Options are those of Playwright's `launch`.
 * @returns {Promise<import("playwright-core").Browser>}
 */
export async function launchBrowser({ args = [], ...options } = {}) {
  // Loading Playwright takes a second, which files with no browser need not pay.
  const { chromium } = await import("playwright-core");
  const executablePath = process.env.CHROMIUM_BIN ?? findProgram("chromium");
  const browser = await chromium.launch({ executablePath, args: [...FLAGS, ...args], ...options });
  onCleanup(() => browser.close());
  return browser;
}
