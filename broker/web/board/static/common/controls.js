// What the pages that write have in common: controls that are large enough for a thumb.

import { h } from "./dom.js";

/** @type {(words: Content, onclick: () => unknown, attributes?: Attributes) => HTMLElement} */
export const button = (words, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, words);

/**
 * A row of buttons, of which the chosen are pressed.
 * @template {string | number} Value
 * @param {string} label
 * @param {Choice<Value>[]} options
 * @param {Value | Value[] | undefined} chosen
 * @param {(value: Value) => void} onChoose
 */
export function choice(label, options, chosen, onChoose) {
  /** @param {Choice<Value>} option */
  const option = ([value, words, tone]) =>
    button(words, () => onChoose(value), {
      class: tone,
      "data-key": String(value),
      "aria-pressed": String(Array.isArray(chosen) ? chosen.includes(value) : chosen === value),
    });
  return h("div.options", { role: "group", "aria-label": label }, options.map(option));
}

/**
 * @param {string} value
 * @param {(value: string) => void} onType
 * @param {Attributes<HTMLInputElement>} attributes
 */
export const textBox = (value, onType, attributes = {}) =>
  h("input", { value, autocomplete: "off", oninput: (e) => onType(e.target.value), ...attributes });

/**
 * A box for a count. It is a text input, because a number input reads a typing error as empty.
 * `old` is a count that no longer holds. It is shown faintly, and the buttons count on from it.
 * @param {string} label
 * @param {string} value
 * @param {(value: string) => void} onType
 * @param {{ least?: number, step?: number, old?: string }} options
 */
export function stepper(label, value, onType, { least = 0, step = 1, old = "" } = {}) {
  /** @param {number} by */
  const add = (by) => () => {
    const from = (value.trim() || old).replace("−", "-");
    const next = /^-?\d+$/.test(from) ? Number(from) + by : Math.max(by, 0);
    onType(String(Math.max(next, least)));
  };
  const [fewer, more] = step === 1 ? ["One fewer", "One more"] : [`${step} less`, `${step} more`];
  return h(
    "div.stepper",
    { class: old && !value && "too-old" },
    button("−", add(-step), { "aria-label": `${fewer}: ${label}` }),
    textBox(value, onType, { "aria-label": label, inputmode: "numeric", placeholder: old || "?" }),
    button("+", add(step), { "aria-label": `${more}: ${label}` }),
  );
}

/**
 * A `choice` under its question.
 * @type {typeof choice}
 */
export const question = (words, options, chosen, onChoose) =>
  h("div.step", h("span.caption", words), choice(words, options, chosen, onChoose));

/** @param {Session} session */
export const readOnlyNotice = (session) =>
  !session.may_write && h("p.notice", "This login can only read. Log out and in again to write.");
