// What the pages that write have in common: large controls, and word of how an action went.

import { Refused } from "./api.js";
import { h } from "./dom.js";

export const button = (words, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, words);

/** A row of buttons, of which the chosen are pressed. An option is [value, words, tone]. */
export function choice(label, options, chosen, onChoose) {
  const option = ([value, words, tone]) =>
    button(words, () => onChoose(value), {
      class: tone,
      "data-key": value,
      "aria-pressed": String([chosen].flat().includes(value)),
    });
  return h("div.options", { role: "group", "aria-label": label }, options.map(option));
}

export const textBox = (value, onType, attributes = {}) =>
  h("input", { value, autocomplete: "off", oninput: (e) => onType(e.target.value), ...attributes });

/** A box for a count. It is text, as a number box reads what it cannot parse as empty. */
export function stepper(label, value, onType) {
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

export const readOnlyNotice = (session) =>
  !session.may_write && h("p.notice", "This login can only read. Log out and in again to write.");

/** One thing at a time is sent, and the page says what came of it. */
export class Action {
  isBusy = false;
  #outcome;
  #redraw;

  constructor(redraw) {
    this.#redraw = redraw;
  }

  /** `work` gives the words for success. `failed` is such as "Not saved". */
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
    return h("div.outcome", { role: "status" }, words && h(`p.notice.${tone}`, words));
  }
}

function reasonFor(error) {
  if (error instanceof Refused || error instanceof RangeError) return error.message;
  console.warn(error);
  return "the broker did not answer. Check what the page shows, and try again";
}
