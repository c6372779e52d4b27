/** The core of the SDK, which the gateway also serves as `/sdk.js`. */

import type { Client, ConnectOptions, Payloads } from "./core/api.js";
import { createClient } from "./core/client.js";
import { demand } from "./core/error.js";
import { poll } from "./core/transports/poll.js";
import { sse } from "./core/transports/sse.js";
import { websocket } from "./core/transports/websocket.js";

export type * from "./core/api.js";
export { SeqgateError } from "./core/error.js";

/** Connects to a gateway, and stays connected until `close()`. */
export function connect<Events = Payloads>(options: ConnectOptions): Client<Events> {
  const available = {
    websocket: (options.WebSocket ?? globalThis.WebSocket) && websocket,
    sse: globalThis.ReadableStream && sse,
    poll,
  };
  const transports = (options.transports ?? ["websocket", "sse", "poll"]).flatMap((name) => {
    demand(name in available, `transports may hold websocket, sse and poll, not ${name}`);
    return available[name] ?? [];
  });
  demand(transports.length > 0, "none of the transports is available here: pass a WebSocket class");
  return createClient(options, transports);
}
