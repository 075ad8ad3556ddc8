// The count of patients that were sent to one hospital. No tap is lost, and none counts twice.
//
// A tap shows at once, and is sent as "add one", so two people can count at the same time.

import { h } from "../common/dom.js";
import { NoReply, deliver, failure, newKey } from "../common/write.js";

// A count that arrives late is still true, so a tap is tried for much longer than other writes.
const RETRY_FOR_MS = 3_600_000;

/** @typedef {{ add: number } | { set: number, was: number }} Step */

export class Tally {
  /**
   * The steps that the broker has yet to answer. The first is on its way.
   * @type {Step[]}
   */
  #steps = [];
  #count = 0;
  /** When the broker last answered a step. A table that was asked for earlier may lack it. */
  #answeredAt = 0;
  /** @type {{ text: string, was: number } | undefined} */
  #typing;
  #problem = "";
  #isRetrying = false;
  #target;
  /** The page that shows it sets this. A tally outlasts its page, as taps may still be waiting. */
  page = { draw() {}, refresh() {} };

  /** @param {{ id: string, facility: string, code: string }} target */
  constructor(target) {
    this.#target = target;
  }

  /** @type {(count: number, askedAt: number) => void} */
  follow(count, askedAt) {
    if (!this.#steps.length && askedAt > this.#answeredAt) this.#count = count;
  }

  get shown() {
    return this.#steps.reduce(
      (sum, step) => ("add" in step ? sum + step.add : step.set),
      this.#count,
    );
  }

  /** @param {string} label Such as "sent to Valley: Immediate (red)". */
  draw(label) {
    /** @type {(sign: string, words: string, add: number) => HTMLElement} */
    const tap = (sign, words, add) => {
      const onclick = () => this.shown + add >= 0 && this.#take({ add });
      const state = { "aria-disabled": this.shown + add < 0 && "true" };
      return h(
        "button",
        { type: "button", "aria-label": `${words} ${label}`, onclick, ...state },
        sign,
      );
    };
    const box = h("input", {
      value: this.#typing?.text ?? String(this.shown),
      "aria-label": `Number ${label}`,
      inputmode: "numeric",
      autocomplete: "off",
      oninput: ({ target }) =>
        (this.#typing = { text: target.value, was: this.#typing?.was ?? this.shown }),
      onblur: () => this.#setTyped(),
      onkeydown: ({ key }) => key === "Enter" && this.#setTyped(),
    });
    let state = this.#steps.length ? "sending…" : "sent";
    if (this.#isRetrying) state = "no reply yet…";
    return [
      h(
        "div.tally",
        { "aria-busy": this.#steps.length > 0 && "true" },
        h("div.stepper", tap("−", "One fewer", -1), box, tap("+", "One more", 1)),
        h("small", state),
      ),
      h("small.problem", { role: "alert" }, this.#problem),
    ];
  }

  #setTyped() {
    if (!this.#typing) return;
    const { text, was } = this.#typing;
    this.#typing = undefined;
    if (/^\d{1,5}$/.test(text.trim())) {
      this.#take({ set: Number(text), was });
    } else {
      this.#problem = "Not recorded: type a whole number.";
      this.page.draw();
    }
  }

  /** @param {Step} step */
  #take(step) {
    const last = this.#steps.length > 1 && this.#steps.at(-1);
    this.#problem = "";
    // Taps that wait behind a slow request go together in the next.
    if (last && "add" in last && "add" in step) last.add += step.add;
    else if (this.#steps.push(step) === 1) this.#sendAll();
    this.page.draw();
  }

  async #sendAll() {
    while (this.#steps.length) {
      try {
        this.#count = await this.#send(this.#steps[0]);
      } catch (error) {
        [, this.#problem] = failure("Not recorded", error);
        if (error instanceof NoReply) {
          this.#steps.length = 1; // The login may have ended, and the rest are not the next one's.
          this.#problem = "No reply. Check this number.";
        }
      }
      this.#steps.shift();
      [this.#answeredAt, this.#isRetrying] = [performance.now(), false];
      this.page.draw();
    }
    this.page.refresh();
  }

  /** @param {Step} step */
  async #send(step) {
    const { id, facility, code } = this.#target;
    const counts =
      "add" in step
        ? { add: { [code]: step.add } }
        : { sent: { [code]: step.set }, was: { [code]: step.was } };
    const onRetry = () => {
      this.#isRetrying = true;
      this.page.draw();
    };
    const options = { key: newKey(), retryFor: RETRY_FOR_MS, onRetry };
    const table = await deliver(
      "POST",
      "api/requests/{id}/sent",
      { id },
      { facility, ...counts },
      options,
    );
    return table.facilities.find((each) => each.id === facility)?.sent[code] ?? 0;
  }
}
