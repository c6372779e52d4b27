/** Keeps one link open: picks a transport, reconnects, returns to a better one and refreshes the token. */

import type { ConnectionState } from "./api.js";
import { backoffDelay } from "./backoff.js";
import { SeqgateError, networkFailure } from "./error.js";
import type { Frame } from "./frames.js";
import type { Session } from "./session.js";
import type { Line, Link, Transport } from "./transports/transport.js";

const TICK_MS = 1000;
/** A tick this late means that the machine slept or the tab was throttled. */
const WAKE_MS = 5000;
/** A link that lasted this long was a success, and the backoff starts again. */
const STABLE_MS = 1000;
const REFRESH_MARGIN_MS = 60_000;
const UPGRADE_BACKOFF = { min: 2000, max: 60_000 };

export interface Observer {
  /** The state or the link has changed. */
  changed(state: ConnectionState, link: Link | undefined): void;
  /** Whatever was subscribed to on an earlier link, or with an earlier token, must be asked for again. */
  resubscribe(): void;
  received(frame: Frame): void;
  failed(error: SeqgateError): void;
}

type Attempt = Line & { abort(): void };

/** Whether the network was at fault rather than the gateway's verdict, so that another transport may work. */
const isBlocked = ({ code }: SeqgateError) => code === "network" || code === "timeout";

export function createConnection(session: Session, transports: Transport[], observer: Observer) {
  const { token, backoff, timeout = 5000 } = session.options;
  const canRenew = typeof token === "function";
  let state: ConnectionState = "connecting";
  let current: Attempt | undefined;
  let dialing: Attempt | undefined;
  let link: Link | undefined;
  /** Rises whenever all is dropped, so that late answers know that they are stale. */
  let round = 0;
  let rank = 0;
  let failures = 0;
  let refusals = 0;
  let upgrades = 0;
  let openedAt = 0;
  let tickedAt = 0;
  let retryAt = Infinity;
  let upgradeAt = Infinity;
  let refreshAt = Infinity;
  let timer: ReturnType<typeof setTimeout> | undefined;

  const isStopped = () => state === "closed" || state === "unauthorized";

  const enter = (next: ConnectionState) => {
    state = next;
    arm();
    observer.changed(state, link);
  };

  const drop = () => {
    round++;
    current?.abort();
    dialing?.abort();
    current = dialing = link = undefined;
    retryAt = upgradeAt = refreshAt = Infinity;
  };

  const seeking = () => (openedAt ? "reconnecting" : "connecting");

  const retry = (error: SeqgateError) => {
    if (link && Date.now() - openedAt > STABLE_MS) failures = 0;
    // A token function gets a second chance, because its first token may have come from a cache.
    const hopeless =
      error.code === "unauthorized" ? !canRenew || ++refusals > 1 : error.code === "token_expired" && !canRenew;
    drop();
    retryAt = Date.now() + (error.retryAfter ?? 0) * 1000 + backoffDelay(failures++, backoff);
    enter(hopeless ? "unauthorized" : seeking());
    observer.failed(error);
  };

  const planRefresh = () => {
    const left = session.expires - Date.now();
    // If the gateway accepts a token that looks expired, this machine's clock is ahead.
    const wait = left > 0 ? Math.max(left / 2, left - REFRESH_MARGIN_MS, TICK_MS / 4) : REFRESH_MARGIN_MS;
    refreshAt = canRenew ? Date.now() + wait : Infinity;
  };

  const refresh = async () => {
    const started = round;
    refreshAt = Infinity;
    try {
      await session.renew();
      if (started !== round) return;
      if (link?.refresh) link.refresh();
      else observer.resubscribe();
    } catch (error) {
      observer.failed(error as SeqgateError);
    }
    if (started === round) planRefresh();
  };

  const planUpgrade = () => {
    upgradeAt = rank > 0 ? Date.now() + backoffDelay(upgrades++, UPGRADE_BACKOFF) : Infinity;
  };

  /** Tries the transports from `index` up to `end`. One that opens replaces the current link. */
  const dial = (index: number, end: number, giveUp: (error: SeqgateError) => void) => {
    const stop = new AbortController();
    const line: Attempt = {
      session,
      timeout,
      signal: stop.signal,
      deadlines: new Map(),
      abort: () => stop.abort(),
      report: observer.failed,
      opened(opened) {
        if (dialing !== line) return;
        current?.abort();
        [current, dialing, link, rank] = [line, undefined, opened, index];
        openedAt = Date.now();
        refusals = upgrades = 0;
        planRefresh();
        planUpgrade();
        enter("connected");
        observer.resubscribe();
      },
      received(frame) {
        if (current !== line) return;
        observer.received(frame);
        // Frames still arrive in a tab whose timers are throttled.
        if (Date.now() >= refreshAt) void refresh();
      },
      failed(error) {
        if (current === line) retry(error);
        if (dialing !== line) return;
        dialing = undefined;
        line.abort();
        if (isBlocked(error) && index + 1 < end) dial(index + 1, end, giveUp);
        else giveUp(error);
      },
    };
    dialing = line;
    (async () => transports[index]?.(line))().catch((cause: unknown) => line.failed(networkFailure(cause)));
  };

  const connect = () => {
    if (state === "closed") return;
    drop();
    const started = round;
    session.renew().then(
      () => started === round && dial(0, transports.length, retry),
      (error: SeqgateError) => started === round && retry(error),
    );
    enter(seeking());
  };

  /** With `woke`, nothing that was true before is trusted. */
  const tick = (woke: boolean) => {
    const now = Date.now();
    const isOverdue = (line?: Line) => [...(line?.deadlines.values() ?? [])].some((deadline) => deadline < now);
    const silent = () => new SeqgateError("timeout", "the gateway did not answer in time");
    if (isStopped()) return;

    const stale = retryAt < Infinity || isOverdue(current) || (canRenew && current && session.expires < now);
    if (now >= retryAt || (woke && stale)) connect();
    else if (isOverdue(current)) current?.failed(silent());
    else if (isOverdue(dialing)) dialing?.failed(silent());
    else if (woke) link?.probe?.();

    if (now >= refreshAt) void refresh();
    if (now >= upgradeAt) {
      upgradeAt = Infinity;
      dial(0, rank, planUpgrade);
    }
    arm();
  };

  function arm() {
    clearTimeout(timer);
    if (isStopped()) return;
    tickedAt = Date.now();
    const wait = Math.min(TICK_MS, retryAt - tickedAt, refreshAt - tickedAt);
    timer = setTimeout(() => tick(Date.now() - tickedAt > WAKE_MS), Math.max(0, wait));
  }

  const onNetworkChange = () => {
    failures = 0;
    if (!isStopped()) connect();
  };
  const onVisibilityChange = () => tick(!document.hidden);
  const listen = (method: "addEventListener" | "removeEventListener") => {
    const scope = globalThis as Partial<typeof globalThis>;
    scope[method]?.("online", onNetworkChange);
    scope[method]?.("offline", onNetworkChange);
    scope.document?.[method]("visibilitychange", onVisibilityChange);
  };
  listen("addEventListener");

  return {
    connect() {
      failures = refusals = 0;
      connect();
    },
    /** A link that was opened for one user must not serve another. */
    userChanged() {
      if (current ?? dialing) connect();
    },
    close() {
      listen("removeEventListener");
      drop();
      enter("closed");
    },
  };
}
