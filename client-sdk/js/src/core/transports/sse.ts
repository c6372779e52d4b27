/** Server-sent events, read with `fetch`: unlike `EventSource` it sends a header and can stop reading. */

import { SeqgateError } from "../error.js";
import { type Frame, errorOf, isEvent } from "../frames.js";
import { ANSWER_MS, query } from "../http.js";
import { type Stream, httpLink, probeChannel } from "./http-link.js";
import { shortPoll } from "./poll.js";
import { type Line, type Transport, silenceLimit } from "./transport.js";

/** Opens a stream. Each call of the result reads one chunk and gives the frames that it completes. */
async function open({ session }: Line, fields: Parameters<typeof query>[0], signal: AbortSignal) {
  const reader = (await session.call("/sse" + query(fields), { signal })).body?.getReader();
  const decoder = new TextDecoder();
  let rest = "";

  return async () => {
    const chunk = await reader?.read();
    if (!chunk || chunk.done) throw new SeqgateError("network", "the event stream ended");
    const messages = (rest + decoder.decode(chunk.value, { stream: true })).split("\n\n");
    rest = messages.pop() ?? "";
    return messages.flatMap((message) => {
      const data = message.split("\n").flatMap((field) => (field.startsWith("data:") ? field.slice(5) : []));
      return data.length > 0 ? [session.parse<Frame>(data.join("\n"))] : [];
    });
  };
}

async function sseLoop(stream: Stream) {
  const { line, signal } = stream;
  const { channel, lastSeq: since, lastMark, hints, snapshot } = stream.wanted;
  const fields = { channel, since, lastMark, hints, snapshot, clientId: line.session.clientId };
  let silence = ANSWER_MS;
  const read = await stream.watch(silence, open(line, fields, signal));

  while (!signal.aborted) {
    for (const frame of await stream.watch(silence, read())) {
      if (isEvent(frame)) await stream.room();
      else if (frame.type === "$welcome") silence = silenceLimit(line, frame.heartbeat);
      else if (frame.type === "$error" && !frame.channel) throw errorOf(frame);
      stream.emit(frame);
    }
  }
}

export const sse: Transport = async (line) => {
  // Behind a proxy that buffers, the first frame never comes, and this deadline passes.
  line.deadlines.set(line, Date.now() + line.timeout);
  const trial = new AbortController();
  line.signal.addEventListener("abort", () => trial.abort());
  const read = await open(line, { channel: probeChannel(line), hints: true }, trial.signal);
  while ((await read()).length === 0);
  trial.abort();
  line.deadlines.delete(line);
  line.opened(httpLink(line, "sse", sseLoop, shortPoll));
};
