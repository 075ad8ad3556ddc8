// A facility's restrictions on its form. Starting one takes three taps: what, why, how long.

import { call, send } from "../common/api.js";
import { badge, notes, restrictionTimes } from "../common/badges.js";
import { Action, button, choice, textBox } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { restrictionName, serviceName } from "../common/words.js";

const HALF_HOUR = 1800;
const DURATIONS = [HALF_HOUR, 3600, 7200, 14_400];
/** @type {Choice[]} */
const SUBJECTS = [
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

/** @param {number} seconds */
const durationName = (seconds) =>
  seconds % 3600 ? `${Math.round(seconds / 60)} min` : `${seconds / 3600} h`;

export class RestrictionForm {
  #draft = { what: "", reason: "", by: "" };
  #id;
  #action;
  #redraw;
  #reload;

  /**
   * @param {string} id
   * @param {() => void} redraw
   * @param {() => Promise<void>} reload
   */
  constructor(id, redraw, reload) {
    this.#id = id;
    this.#redraw = redraw;
    this.#reload = reload;
    this.#action = new Action(redraw);
  }

  /** @type {(facility: UpdatableFacility, report: RestrictionReport) => HTMLElement} */
  draw({ stated }, { restrictions, longest }) {
    const { what, reason, by } = this.#draft;
    /** @type {(name: "what" | "reason" | "by") => (value: string) => void} */
    const set = (name) => (value) => {
      this.#draft[name] = value;
      this.#action.clear();
      this.#redraw();
    };
    const codes = new Set((stated.services ?? []).flatMap((ward) => ward.code || []));
    /** @type {Choice[]} */
    const services = [...codes].map((code) => [code, serviceName(code), "bad"]);
    /** @param {string} value */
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
        choice("What", [...SUBJECTS, ...services], what, chooseWhat),
        what && why,
        what && reason.trim() && this.#durations(longest),
        this.#action.notice(),
      ),
    );
  }

  /** @param {RestrictionReport["longest"]} longest */
  #durations(longest) {
    const limit = limitOf(this.#draft.what, longest);
    const durations = DURATIONS.filter((seconds) => seconds < limit).concat(limit);
    /** @param {number} seconds */
    const start = (seconds) =>
      button(
        seconds === Infinity ? "Until ended" : durationName(seconds),
        () => this.#start(seconds),
        {
          class: "primary",
          disabled: this.#action.isBusy,
        },
      );
    return [
      h("span.caption", "For how long? This tap starts it."),
      h("div.options", { role: "group", "aria-label": "How long" }, durations.map(start)),
    ];
  }

  /** @param {Restriction} restriction */
  #inForce(restriction) {
    const { id, level, reason, until, by } = restriction;
    const disabled = this.#action.isBusy;
    const path = "api/facilities/{id}/restrictions/{restriction}";
    const params = { id: this.#id, restriction: id };
    /** @param {string} from */
    const extend = (from) => {
      const later = new Date(Date.parse(from) + HALF_HOUR * 1000).toISOString();
      this.#run("Not extended", "Extended.", () => send("PATCH", path, params, { until: later }));
    };
    const end = () => this.#run("Not ended", "Ended.", () => call("DELETE", path, params));
    return h(
      "div.entry.restricted",
      { "data-key": id },
      h(
        "div",
        badge(level === "advisory" ? "warn" : "bad", restrictionName(restriction)),
        notes(reason, restrictionTimes(restriction), by && `Authorised by ${by}`),
      ),
      h(
        "div.options",
        until && button("30 min more", () => extend(until), { disabled }),
        button("End now", end, { disabled }),
      ),
    );
  }

  /** @param {number} seconds */
  #start(seconds) {
    /** @type {Record<string, string>} */
    const body = { ...this.#draft };
    if (body.what === "advisory") Object.assign(body, { what: "ed", level: "advisory" });
    if (seconds !== Infinity) body.for = `${seconds}s`;
    this.#run("Not started", "Started.", async () => {
      await send("POST", "api/facilities/{id}/restrictions", { id: this.#id }, body);
      Object.assign(this.#draft, { what: "", reason: "" });
    });
  }

  /** @type {(failed: string, done: string, work: () => Promise<unknown>) => void} */
  #run(failed, done, work) {
    this.#action.run(failed, async () => {
      await work();
      await this.#reload();
      return done;
    });
  }
}

/** @param {string} words */
const boxFor = (words) => ({ "aria-label": words, placeholder: words, maxlength: 200 });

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
