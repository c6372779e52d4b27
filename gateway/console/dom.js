// Builds the page's elements. Strings only ever become text nodes, so nothing that a publisher wrote can become markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {"good" | "warn" | "bad" | "info" | "plain"} Tone */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} [properties]
 * @param {Child[]} children
 */
export function h(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children.flatMap((child) => (child ? [child] : [])));
  return /** @type {HTMLElementTagNameMap[Tag]} */ (element);
}

/**
 * Replaces an element's children only if they differ, so that a refresh keeps selection and focus,
 * and a screen reader does not announce the same alert every second.
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  const fresh = [...h("div", {}, ...children).childNodes];
  const current = [...element.childNodes];
  fresh.forEach((node, index) => {
    const old = current[index];
    if (!old) element.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  for (const surplus of current.slice(fresh.length)) surplus.remove();
}

/** @param {Tone} tone @param {string} text */
export const pill = (tone, text) => h("span", { className: `pill ${tone}` }, text);

/** @param {Tone} tone @param {Child[]} children */
export const notice = (tone, ...children) => h("p", { className: `notice ${tone}` }, ...children);

/** @param {Child[]} children */
export const hint = (...children) => h("p", { className: "hint" }, ...children);

/** @param {string} text */
export const code = (text) => h("code", {}, text);

/** @param {string} title @param {Child[]} children */
export const card = (title, ...children) =>
  h("section", { className: "card", ariaLabel: title }, h("h2", {}, title), ...children);

/** @param {string} label @param {HTMLElement} control */
export const field = (label, control) => h("label", {}, h("span", {}, label), control);

/** @param {string} title @param {string} summary @param {Child[]} controls */
export const heading = (title, summary, ...controls) =>
  h("div", { className: "heading" }, h("div", {}, h("h1", {}, title), hint(summary)), ...controls);

/** One row of a `<dl class="facts">`. @param {string} name @param {Child[]} value */
export const fact = (name, ...value) => h("div", {}, h("dt", {}, name), h("dd", {}, ...value));

/** A link to the look-up view. @param {string} text @param {Record<string, string>} query */
export const lookupLink = (text, query) => h("a", { href: `#lookup?${new URLSearchParams(query)}` }, text);
