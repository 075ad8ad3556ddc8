// A facility's restrictions on its form. Starting one takes three taps: what, why, how long.

import { call, facilityPath, send } from "../common/api.js";
import { badge, notes, term } from "../common/badges.js";
import { Action, button, choice, textBox } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { restrictionName, serviceName } from "../common/words.js";

const HALF_HOUR = 1800;
const LENGTHS = [HALF_HOUR, 3600, 7200, 14_400];
const WHOLES = [
  ["ed", "ED diversion", "bad"],
  ["advisory", "ED advisory", "warn"],
  ["trauma", "Trauma", "bad"],
  ["facility", "Whole facility", "bad"],
];
const REASONS = [
  "At capacity",
  "No inpatient beds",
  "Staffing",
  "Equipment down",
  "Internal emergency",
];

const lengthName = (seconds) =>
  seconds % 3600 ? `${Math.round(seconds / 60)} min` : `${seconds / 3600} h`;

export class Restrictor {
  #wish = { what: "", reason: "", by: "" };
  #path;
  #action;
  #redraw;
  #reload;

  constructor(id, redraw, reload) {
    this.#path = `${facilityPath(id)}/restrictions`;
    [this.#redraw, this.#reload, this.#action] = [redraw, reload, new Action(redraw)];
  }

  draw({ stated }, { restrictions, longest }) {
    const { what, reason, by } = this.#wish;
    const set = (name) => (value) => {
      this.#wish[name] = value;
      this.#action.clear();
      this.#redraw();
    };
    const codes = new Set((stated.services ?? []).map((ward) => ward.code).filter(Boolean));
    const services = [...codes].map((code) => [code, serviceName(code), "bad"]);
    const chooseWhat = (value) => set("what")(value === what ? "" : value);
    const why = [
      h("span.caption", "Why?"),
      choice(
        "Why",
        REASONS.map((words) => [words, words]),
        reason,
        set("reason"),
      ),
      h(
        "div.inputs",
        textBox(reason, set("reason"), boxFor("Reason, in your own words")),
        textBox(by, set("by"), boxFor("Authorised by (optional)")),
      ),
    ];
    return panel(
      "Diversions and restrictions",
      h(
        "div",
        restrictions.map((each) => this.#inForce(each)),
      ),
      h(
        "div.steps",
        h("span.caption", "What cannot take patients?"),
        choice("What", [...WHOLES, ...services], what, chooseWhat),
        what && why,
        what && reason.trim() && this.#lengths(longest),
        this.#action.notice(),
      ),
    );
  }

  #lengths(longest) {
    const limit = limitOf(this.#wish.what, longest);
    const lengths = LENGTHS.filter((seconds) => seconds < limit).concat(limit);
    const start = (seconds) =>
      button(
        seconds === Infinity ? "Until ended" : lengthName(seconds),
        () => this.#start(seconds),
        {
          class: "primary",
          disabled: this.#action.isBusy,
        },
      );
    return [
      h("span.caption", "For how long? This tap starts it."),
      h("div.options", { role: "group", "aria-label": "How long" }, lengths.map(start)),
    ];
  }

  #inForce(restriction) {
    const { id, level, reason, until, by } = restriction;
    const [path, disabled] = [`${this.#path}/${id}`, this.#action.isBusy];
    const later = () => new Date(Date.parse(until) + HALF_HOUR * 1000).toISOString();
    const extend = () =>
      this.#do("Not extended", "Extended.", () => send("PATCH", path, { until: later() }));
    const end = () => this.#do("Not ended", "Ended.", () => call("DELETE", path));
    return h(
      "div.entry.restricted",
      { "data-key": id },
      h(
        "div",
        badge(level === "advisory" ? "warn" : "bad", restrictionName(restriction)),
        notes(reason, term(restriction), by && `Authorised by ${by}`),
      ),
      h(
        "div.options",
        until && button("30 min more", extend, { disabled }),
        button("End now", end, { disabled }),
      ),
    );
  }

  #start(seconds) {
    const wish = { ...this.#wish };
    if (wish.what === "advisory") Object.assign(wish, { what: "ed", level: "advisory" });
    if (seconds !== Infinity) wish.for = `${seconds}s`;
    this.#do("Not started", "Started.", async () => {
      await send("POST", this.#path, wish);
      Object.assign(this.#wish, { what: "", reason: "" });
    });
  }

  #do(failed, done, work) {
    this.#action.run(failed, async () => {
      await work();
      await this.#reload();
      return done;
    });
  }
}

const boxFor = (words) => ({ "aria-label": words, placeholder: words, maxlength: 200 });

/** In seconds. A service's limit holds for its sub-codes, unless they have their own. */
function limitOf(what, longest) {
  const same = { advisory: "ed", emergencydepartment: "ed", traumacenter: "trauma" };
  const code = same[what.toLowerCase()] ?? what.toLowerCase();
  const holding = Object.entries(longest)
    .filter(([each]) => `${code}.`.startsWith(`${each.toLowerCase()}.`))
    .sort(([a], [b]) => b.length - a.length);
  return holding[0]?.[1] ?? Infinity;
}
