/** Long polling: turns pages of `GET /notifications` into the socket's frames. */

import type { Gap, SeqgateEvent, Snapshot } from "../api.js";
import { pause } from "../backoff.js";
import { ANSWER_MS, query } from "../http.js";
import { type Stream, httpLink, probeChannel } from "./http-link.js";
import type { Transport } from "./transport.js";

const WAIT_SECONDS = 25;
const SHORT_POLL_MS = 2000;
const MAX_PAGE = 1000;

export interface Page {
  head: number;
  notifications: (SeqgateEvent & { readAt?: unknown })[];
  nextSince: number;
  nextMark?: string | null;
  hasMore: boolean;
  reset?: boolean;
  gap?: Omit<Gap, "channel">;
  snapshot?: Omit<Snapshot, "channel">;
}

async function pollLoop(stream: Stream, hold: boolean) {
  const { session } = stream.line;
  const { signal, wanted } = stream;
  const { channel, hints, snapshot } = wanted;
  let { lastSeq: since, lastMark } = wanted;

  const get = async (wait: number, fields: Parameters<typeof query>[0]) => {
    const answer = session.call("/notifications" + query({ channel, wait: wait > 0 && wait, ...fields }), { signal });
    const text = answer.then((response) => response.text());
    return session.parse<Page>(await stream.watch(wait * 1000 + ANSWER_MS, text));
  };

  if (since === undefined) {
    const { head, notifications } = await get(0, { order: "desc", limit: 1, hints: true });
    since = head;
    lastMark = notifications.find(({ seq }) => seq === head)?.mark;
  }

  for (let first = true; !signal.aborted; first = false) {
    const limit = Math.min(MAX_PAGE, await stream.room());
    const page = await get(hold && !first ? WAIT_SECONDS : 0, { since, lastMark, limit, hints, snapshot });

    if (page.reset) [since, lastMark] = [0, undefined];
    if (first) stream.emit({ type: "$subscribed", channel, head: page.head, since, sinceMark: lastMark });
    if (page.reset) stream.emit({ type: "$reset", channel });
    if (page.snapshot) stream.emit({ ...page.snapshot, type: "$snapshot", channel });
    if (page.gap) stream.emit({ ...page.gap, type: "$gap", channel });
    for (const event of page.notifications) {
      delete event.readAt;
      stream.emit(event);
    }

    // A gateway that is shutting down answers at once, and must not be asked in a tight loop.
    if (!page.hasMore && (!hold || (!first && page.nextSince === since))) {
      await pause(hold ? SHORT_POLL_MS / 10 : SHORT_POLL_MS, signal);
    }
    since = page.nextSince;
    lastMark = page.nextMark ?? undefined;
  }
}

export const shortPoll = (stream: Stream) => pollLoop(stream, false);

export const poll: Transport = async (line) => {
  const { session, signal, deadlines } = line;
  deadlines.set(line, Date.now() + ANSWER_MS);
  const response = await session.call("/notifications" + query({ channel: probeChannel(line), limit: 0 }), { signal });
  // A captive portal answers 200 too, but not with JSON.
  await response.json();
  deadlines.delete(line);
  line.opened(httpLink(line, "poll", (stream) => pollLoop(stream, true), shortPoll));
};
