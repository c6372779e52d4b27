// A newcomer publishes, cuts the connection, publishes more, reconnects and watches the replay.

import { messageOf } from "./admin.js";
import { card, code, field, fill, h, heading, hint, notice, pill } from "./dom.js";
import { clipped, count, plural } from "./format.js";
import { Subscriber } from "./subscriber.js";

/** @import { Admin, StoredEvent } from "./admin.js" */
/** @import { View } from "./main.js" */

const STEPS = ["Publish an event", "Cut the connection", "Publish a few more", "Reconnect, and watch the replay"];
const LINES_KEPT = 200;
const LINE_CHARACTERS = 1000;
const SEQS_SHOWN = 40;
const STATE_TONES = /** @type {const} */ ({ connected: "good", connecting: "warn", offline: "bad" });

/** Adds a line to a scrolling list and keeps it in sight. @param {HTMLElement} list @param {HTMLElement} line */
function appendLine(list, line) {
  list.append(line);
  if (list.children.length > LINES_KEPT) list.firstElementChild?.remove();
  list.scrollTop = list.scrollHeight;
}

/** The payload is spliced in as typed, so that the gateway gets that very text. @param {Record<string, string | undefined>} fields @param {string} payload */
function eventBody(fields, payload) {
  try {
    JSON.parse(payload);
  } catch (error) {
    throw new Error(`The payload is not JSON: ${messageOf(error)}`, { cause: error });
  }
  return `${JSON.stringify(fields).slice(0, -1)},"payload":${payload}}`;
}

/** @param {Admin} admin @param {string} channel @param {(seq: number) => void} onStored */
function publisher(admin, channel, onStored) {
  const type = h("input", { value: "order.confirmed", required: true });
  const id = h("input", { placeholder: "optional; a repeat is dropped" });
  const payload = h("textarea", {
    value: '{"order": "A-1001", "total": 2999}',
    rows: 3,
    spellcheck: false,
    required: true,
  });
  const outcome = h("div", { role: "status" });
  const form = h(
    "form",
    { className: "stack" },
    h("div", { className: "inline-form" }, field("Type", type), field("Id", id)),
    field("Payload", payload),
    h("div", { className: "toolbar" }, h("button", { className: "primary" }, "Publish"), outcome),
  );
  form.onsubmit = async (event) => {
    event.preventDefault();
    try {
      const { seq, duplicate } = await admin.publish(
        eventBody({ channel, type: type.value, id: id.value || undefined }, payload.value),
      );
      fill(outcome, hint(duplicate ? `A duplicate of seq ${seq}: nothing new was stored.` : `Stored as seq ${seq}.`));
      if (!duplicate) onStored(seq);
    } catch (error) {
      fill(outcome, notice("bad", messageOf(error)));
    }
  };
  return card("Your backend", hint(code("POST /events"), " to the channel ", code(channel)), form);
}

/** @implements {View} */
export class Playground {
  #subscriber;
  #started = false;
  #stepsDone = 0;
  #head = 0;
  /** @type {Map<number, "live" | "replayed">} */
  #arrivals = new Map();
  #steps = h("ol", { className: "steps" });
  #log = h("ol", { className: "seqs" });
  #status = h("div", { className: "toolbar", role: "status" });
  #toggle = h("button", { type: "button" });
  #problem = h("div");
  #received = h("ol", { className: "received", ariaLabel: "Received events", tabIndex: 0 });
  #wire = h("ol", { className: "wire", ariaLabel: "Frames", tabIndex: 0 });

  /** @param {Admin} admin */
  constructor(admin) {
    // A user of its own keeps the playground away from real channels.
    const user = `playground-${Math.random().toString(36).slice(2, 8)}`;
    const channel = `user:${user}`;
    // A gateway that only verifies another party's tokens cannot make one, but it takes the API key.
    const getToken = () => admin.token({ user, ttl: 3600 }).catch(() => admin.key);
    this.#subscriber = new Subscriber(channel, getToken, {
      onState: (_state, problem) => {
        fill(this.#problem, problem && notice("warn", problem));
        this.#render();
      },
      onFrame: (direction, text) =>
        appendLine(
          this.#wire,
          h("li", { className: direction }, h("b", {}, direction), code(clipped(text, LINE_CHARACTERS))),
        ),
      onEvent: (event, replayed) => this.#onEvent(event, replayed),
      onReset: () => {
        this.#head = 0;
        this.#arrivals.clear();
        this.#received.replaceChildren();
        this.#render();
      },
    });
    this.#toggle.onclick = () => {
      if (this.#subscriber.state === "offline") return this.#subscriber.connect();
      this.#complete(2);
      this.#subscriber.cut();
    };
    const onStored = (/** @type {number} */ seq) => {
      this.#head = Math.max(this.#head, seq);
      this.#complete(this.#subscriber.state === "offline" ? 3 : 1);
      this.#render();
    };
    this.root = h(
      "div",
      { className: "stack" },
      heading("Playground", "Lose the connection on purpose, and see that no event is lost with it."),
      this.#steps,
      h(
        "div",
        { className: "two-up" },
        publisher(admin, channel, onStored),
        card(
          "Your user's browser",
          h("div", { className: "toolbar spread" }, this.#status, this.#toggle),
          this.#problem,
          this.#received,
        ),
      ),
      card("The channel's log", this.#log),
      card("On the socket", this.#wire),
    );
  }

  enter() {
    if (!this.#started) this.#subscriber.connect();
    this.#started = true;
  }

  close() {
    this.#subscriber.cut();
  }

  /** @param {number} step */
  #complete(step) {
    this.#stepsDone = Math.max(this.#stepsDone, step);
  }

  /** @param {StoredEvent} event @param {boolean} replayed */
  #onEvent({ seq, type, payload }, replayed) {
    const how = replayed ? "replayed" : "live";
    this.#head = Math.max(this.#head, seq);
    this.#arrivals.set(seq, how);
    this.#arrivals.delete(seq - SEQS_SHOWN);
    if (replayed && this.#stepsDone === 3) this.#complete(4);
    const content = h("div", {}, h("b", {}, type), code(clipped(JSON.stringify(payload), LINE_CHARACTERS)));
    appendLine(
      this.#received,
      h("li", {}, h("span", { className: `seq ${how}` }, String(seq)), content, pill(replayed ? "info" : "good", how)),
    );
    this.#render();
  }

  #render() {
    const { state, lastSeq } = this.#subscriber;
    const missed = this.#head - lastSeq;
    const position =
      state === "offline" && missed > 0 ? `${plural(missed, "event")} behind` : `at seq ${count(lastSeq)}`;
    fill(this.#status, pill(STATE_TONES[state], state), h("span", { className: "hint" }, position));
    this.#toggle.textContent = state === "offline" ? "Reconnect" : "Cut the connection";

    const steps = STEPS.map((text, index) =>
      h(
        "li",
        { className: index < this.#stepsDone ? "done" : "", ariaCurrent: index === this.#stepsDone ? "step" : null },
        text,
      ),
    );
    fill(this.#steps, ...steps);

    const shown = Math.min(this.#head, SEQS_SHOWN);
    const seqs = Array.from({ length: shown }, (_, index) => this.#head - shown + index + 1).map((seq) => {
      const how = this.#arrivals.get(seq) ?? "waiting";
      return h("li", {}, h("span", { className: `seq ${how}` }, String(seq)), how);
    });
    fill(
      this.#log,
      ...seqs,
      shown === 0 &&
        h("li", { className: "hint" }, "Each event takes the next number here, whether or not anyone is connected."),
    );
  }
}
