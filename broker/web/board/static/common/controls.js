// What the pages that write have in common: large controls, and a notice of how an action went.

import { HttpError } from "./api.js";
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
 * @type {(label: string, value: string, onType: (value: string) => void) => HTMLElement}
 */
export function stepper(label, value, onType) {
  /** @param {number} by */
  const step = (by) => () => {
    const known = /^-?\d+$/.test(value.trim());
    onType(String(known ? Number(value) + by : Math.max(by, 0)));
  };
  return h(
    "div.stepper",
    button("−", step(-1), { "aria-label": `One fewer: ${label}` }),
    textBox(value, onType, { "aria-label": label, inputmode: "numeric", placeholder: "?" }),
    button("+", step(1), { "aria-label": `One more: ${label}` }),
  );
}

/** @param {Session} session */
export const readOnlyNotice = (session) =>
  !session.may_write && h("p.notice", "This login can only read. Log out and in again to write.");

/** Runs one request at a time, and keeps its outcome for the page to show. */
export class Action {
  isBusy = false;
  /** @type {[Tone, string | void] | undefined} */
  #outcome;
  #redraw;

  /** @param {() => void} redraw */
  constructor(redraw) {
    this.#redraw = redraw;
  }

  /**
   * `work` returns the message for success. `failed` begins that for failure: "Not saved".
   * @type {(failed: string, work: () => Promise<string | void>) => Promise<void>}
   */
  async run(failed, work) {
    if (this.isBusy) return;
    [this.isBusy, this.#outcome] = [true, undefined];
    this.#redraw();
    try {
      this.#outcome = ["good", await work()];
    } catch (error) {
      this.#outcome = ["bad", `${failed}: ${reasonFor(error)}.`];
    }
    this.isBusy = false;
    this.#redraw();
  }

  clear() {
    this.#outcome = undefined;
  }

  notice() {
    const [tone, words] = this.#outcome ?? [];
    return h("div.outcome", { role: "status" }, words ? h(`p.notice.${tone}`, words) : undefined);
  }
}

/** @param {unknown} error */
function reasonFor(error) {
  if (error instanceof HttpError || error instanceof RangeError) return error.message;
  console.warn(error);
  return "the broker did not answer. Check what the page shows, and try again";
}
