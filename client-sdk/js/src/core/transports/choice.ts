import type { ConnectOptions } from "../api.js";
import { demand } from "../error.js";
import { poll } from "./poll.js";
import { sse } from "./sse.js";
import type { Transport } from "./transport.js";
import { websocket } from "./websocket.js";

/** The transports that the app wants and this platform has, best first. */
export function chooseTransports(options: ConnectOptions): Transport[] {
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
  return transports;
}
