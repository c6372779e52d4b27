// Numbers, times and payloads as a person reads them.

const whole = new Intl.NumberFormat("en");
const short = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
const moment = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {number} value */
export const count = (value) => whole.format(value);

/** @param {number} value */
export const compact = (value) => (value >= 10 && value < 10_000 ? count(Math.round(value)) : short.format(value));

/** @param {number} amount @param {string} noun */
export const plural = (amount, noun) => `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** @param {number} ratio */
export const percent = (ratio) => `${(ratio * 100).toFixed(1)}%`;

/** @param {number} bytes */
export const mebibytes = (bytes) => `${count(Math.round(bytes / 2 ** 20))} MiB`;

/** @param {string} iso */
export const time = (iso) => moment.format(new Date(iso));

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86_400) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86_400)} days`;
}

/** @param {string} text @param {number} limit */
export const clipped = (text, limit) =>
  text.length > limit ? `${text.slice(0, limit)}… (${count(text.length - limit)} more characters)` : text;

/**
 * Parses JSON so that `JSON.stringify` gives each number back as it was written, `9007199254740993` included.
 * A browser without `JSON.rawJSON` rounds them as `JSON.parse` does.
 * @param {string} text
 */
export function parseExactly(text) {
  const { rawJSON } = /** @type {{ rawJSON?: (source: string) => unknown }} */ (JSON);
  /** @type {(key: string, value: unknown, context?: { source: string }) => unknown} */
  const keepDigits = (_key, value, context) =>
    rawJSON && context && typeof value === "number" && context.source !== String(value)
      ? rawJSON(context.source)
      : value;
  return JSON.parse(text, keepDigits);
}
