/** One tab's subscription, as a subscription of the leader's client whose handler ends when that tab acks. */

import type { Client, Position, Subscription } from "../core/api.js";
import { type Frame, type SubscribeFrame, frameOf } from "../core/frames.js";

/** How long a tab may stay on an event that another has finished before the others go on without it. */
const PATIENCE_MS = 2000;

export interface Relay {
  acked: number;
  ack(seq: number): void;
  stop(): void;
}

export function startRelay(
  client: Client,
  wanted: SubscribeFrame,
  post: (frame: Frame) => void,
  isPassed: (seq: number) => boolean,
) {
  const { channel, window, hints } = wanted;
  let subscription: Subscription | undefined;
  let waiting: { position: Position; finish(): void } | undefined;
  let patience: ReturnType<typeof setInterval> | undefined;
  let announced = false;

  const leave = () => {
    clearInterval(patience);
    subscription?.unsubscribe();
    subscription = undefined;
  };

  const join = (lastSeq: number | undefined, lastMark: string | undefined) => {
    subscription = client.subscribe(
      {
        channel,
        window,
        hints,
        lastMark,
        saveAs: false,
        ...(lastSeq !== undefined && { lastSeq }),
        ...(wanted.snapshot && { onSnapshot: (snapshot) => post({ ...snapshot, type: "$snapshot" }) }),
        onGap: (gap) => post({ ...gap, type: "$gap" }),
        onReset() {
          relay.acked = 0;
          post({ type: "$reset", channel });
        },
        onError: (error) => post(frameOf(error, channel)),
        onSubscribed({ seq, mark, head }) {
          if (!announced) post({ type: "$subscribed", channel, head, since: seq, sinceMark: mark });
          announced = true;
        },
      },
      (event) =>
        new Promise<void>((finish) => {
          waiting = { position: { seq: event.seq, mark: event.mark }, finish };
          patience = setInterval(() => isPassed(event.seq) && leave(), PATIENCE_MS);
          post(event);
        }),
    );
  };

  const relay: Relay = {
    acked: 0,
    ack(seq) {
      relay.acked = seq;
      if (seq !== waiting?.position.seq) return;
      const { position, finish } = waiting;
      waiting = undefined;
      clearInterval(patience);
      finish();
      if (!subscription) join(position.seq, position.mark);
    },
    stop: leave,
  };
  join(wanted.lastSeq, wanted.lastMark);
  return relay;
}
