import { SeqgateError, networkFailure } from "../error.js";
import { type Frame, errorOf, isEvent } from "../frames.js";
import { type Transport, silenceLimit } from "./transport.js";

export const websocket: Transport = (line) => {
  const { session, deadlines } = line;
  const Socket = session.options.WebSocket ?? WebSocket;
  const socket = new Socket(session.url.replace(/^http/, "ws") + "/ws") as WebSocket;
  const send = (frame: object) => socket.send(JSON.stringify(frame));
  const expectFrameWithin = (ms: number) => deadlines.set(socket, Date.now() + ms);
  let silence = line.timeout;

  const receive = (frame: Frame) => {
    if (isEvent(frame)) line.received(frame);
    else if (frame.type === "$error" && !frame.channel) line.failed(errorOf(frame));
    else if (frame.type === "$welcome") {
      silence = silenceLimit(line, frame.heartbeat);
      line.opened({
        name: "websocket",
        send: (out) => send({ ...out, since: undefined }),
        refresh: () => send({ type: "refresh", token: session.token }),
        probe() {
          send({ type: "ping" });
          expectFrameWithin(line.timeout);
        },
      });
    } else {
      // Answered here and not from a timer, which a background tab runs once a minute.
      if (frame.type === "$ping") send({ type: "pong" });
      line.received(frame);
    }
  };

  expectFrameWithin(silence);
  socket.onopen = () => send({ type: "hello", token: session.token, clientId: session.clientId });
  socket.onmessage = ({ data }) => {
    try {
      receive(session.parse(data as string));
      expectFrameWithin(silence);
    } catch (cause) {
      line.failed(networkFailure(cause));
    }
  };
  socket.onclose = socket.onerror = (event) =>
    line.failed(new SeqgateError("network", `the socket closed (${(event as CloseEvent).code ?? 1006})`));
  line.signal.addEventListener("abort", () => socket.close());
};
