// HTTP written byte by byte, for requests that a well-behaved client cannot make.
import { once } from "node:events";
import { connect } from "node:net";
import { onCleanup } from "./cleanup.js";
import { until } from "./until.js";

/** A TCP connection to a gateway. `answer()` waits for one whole response, in the form that `request` gives. */
export async function openRaw(gateway) {
  const socket = connect({ port: gateway.port, host: "127.0.0.1", noDelay: true });
  const raw = { received: "", isClosed: false, write: (bytes) => socket.write(bytes), destroy: () => socket.destroy() };
  socket.setEncoding("latin1").on("data", (text) => (raw.received += text));
  // An error is followed by a close.
  socket.on("error", () => {}).on("close", () => (raw.isClosed = true));
  onCleanup(raw.destroy);
  await once(socket, "connect");
  raw.answer = () => until(() => parseAnswer(raw.received), { what: "a whole HTTP answer" });
  return raw;
}

/** Sends the head of a `POST /events` with the API key, and leaves the body to the caller. */
export async function beginPublish(gateway, headers) {
  const raw = await openRaw(gateway);
  const all = { host: "127.0.0.1", authorization: `Bearer ${gateway.apiKey}`, ...headers };
  raw.write(
    `POST /events HTTP/1.1\r\n${Object.entries(all)
      .map(([name, value]) => `${name}: ${value}\r\n`)
      .join("")}\r\n`,
  );
  return raw;
}

function parseAnswer(received) {
  const [, status, head, text] =
    received.match(/^(?:HTTP\/1\.1 100 .*?\r\n\r\n)?HTTP\/1\.1 ([2-5]\d\d)(.*?)\r\n\r\n(.*)$/s) ?? [];
  if (!status) return undefined;
  const headers = Object.fromEntries(
    [...head.matchAll(/\r\n([^:]+): *([^\r]*)/g)].map(([, name, value]) => [name.toLowerCase(), value]),
  );
  if (text.length < Number(headers["content-length"] ?? 0)) return undefined;
  return { status: Number(status), headers, text, body: /json/.test(headers["content-type"]) ? JSON.parse(text) : undefined };
}
