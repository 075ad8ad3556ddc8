// The reason and the length of a restriction or a hold that is about to start.

import { now, shortTime } from "../common/clock.js";
import { choice, question, textBox } from "../common/controls.js";
import { h } from "../common/dom.js";

const HOUR = 3600;
const DURATIONS = [HOUR / 2, HOUR, 2 * HOUR, 4 * HOUR];

/** @param {number} seconds */
export function durationName(seconds) {
  if (seconds === Infinity) return "Until we end it";
  return seconds % HOUR ? `${Math.round(seconds / 60)} min` : `${seconds / HOUR} h`;
}

/**
 * The longest restriction allowed, in seconds.
 * A service's limit holds for its sub-codes, unless they have their own.
 * @type {(what: string, longest: RestrictionReport["longest"]) => number}
 */
export function limitOf(what, longest) {
  /** @type {Record<string, string | undefined>} */
  const same = { advisory: "ed", emergencydepartment: "ed", traumacenter: "trauma" };
  const code = same[what.toLowerCase()] ?? what.toLowerCase();
  const holding = Object.entries(longest)
    .filter(([each]) => `${code}.`.startsWith(`${each.toLowerCase()}.`))
    .sort(([a], [b]) => b.length - a.length);
  return holding[0]?.[1] ?? Infinity;
}

export class Terms {
  reason = "";
  by = "";
  seconds;
  #limit;

  /**
   * @param {number} limit The most seconds that are allowed.
   * @param {number} usual The length that is chosen at first.
   */
  constructor(limit, usual = HOUR) {
    this.#limit = limit;
    this.seconds = Math.min(usual, limit);
  }

  /** The fields of the request. Throws RangeError if there is no reason. */
  body() {
    if (!this.reason.trim()) throw new RangeError("give a reason first");
    const length = this.seconds === Infinity ? undefined : `${this.seconds}s`;
    return { reason: this.reason, for: length, by: this.by || undefined };
  }

  /** @type {(reasons: string[], onChange: () => void, asksWho?: boolean) => Content} */
  draw(reasons, onChange, asksWho = true) {
    /** @type {<Name extends "reason" | "by" | "seconds">(name: Name) => (value: Terms[Name]) => void} */
    const set = (name) => (value) => {
      Object.assign(this, { [name]: value });
      onChange();
    };
    /** @type {Choice<number>[]} */
    const lengths = DURATIONS.filter((seconds) => seconds < this.#limit)
      .concat(this.#limit)
      .map((seconds) => [seconds, durationName(seconds)]);
    /** @param {string} words */
    const box = (words) => ({ "aria-label": words, placeholder: words, maxlength: 200 });
    const ends = new Date(now() + Math.min(this.seconds, 1e9) * 1000).toISOString();
    return [
      h(
        "div.step",
        { class: !this.reason.trim() && "needs-reason" },
        h("span.caption", "Why? Others will see this."),
        choice(
          "Why?",
          reasons.map((words) => [words, words]),
          this.reason,
          set("reason"),
        ),
        textBox(this.reason, set("reason"), box("Reason, in your own words")),
      ),
      h(
        "div",
        question("For how long?", lengths, this.seconds, set("seconds")),
        h("small.note", this.seconds === Infinity ? "It has no end." : `Until ${shortTime(ends)}.`),
      ),
      asksWho && textBox(this.by, set("by"), box("Authorised by (optional)")),
    ];
  }
}
