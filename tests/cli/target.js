import { join } from "node:path";
import { startGateway, tempDir } from "../support/index.js";

/** The flags that point a command at a gateway, or at a proxy before it. */
export const flagsFor = (gateway, { url } = gateway) => ["--url", url, "--api-key", gateway.apiKey];

/** A gateway with a generated key and the default data directory of `cwd`, where commands need no flags. */
export async function startDefaultGateway() {
  const cwd = tempDir("project");
  return Object.assign(await startGateway({ dataDir: join(cwd, "seqgate-data"), apiKey: null }), { cwd });
}
