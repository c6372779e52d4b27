/** The core of the SDK, which the gateway also serves as `/sdk.js`. */

import type { Client, ConnectOptions, Payloads } from "./core/api.js";
import { createClient } from "./core/client.js";
import { chooseTransports } from "./core/transports/choice.js";

export type * from "./core/api.js";
export { SeqgateError } from "./core/error.js";

/** Connects to a gateway, and stays connected until `close()`. */
export function connect<Events = Payloads>(options: ConnectOptions): Client<Events> {
  return createClient(options, chooseTransports(options));
}
