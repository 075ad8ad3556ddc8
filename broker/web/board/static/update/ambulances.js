// The one control that says whether ambulances may come, under what dispatch sees now.

import { HttpError } from "../common/api.js";
import { AMBULANCE_STATES, ambulanceBadge, answerInWords } from "../common/badges.js";
import { age, shortTime } from "../common/clock.js";
import { button } from "../common/controls.js";
import { h } from "../common/dom.js";
import { extendButton } from "../restrictions/actions.js";
import { Terms, durationName, limitOf } from "../restrictions/terms.js";

/** @import { Send } from "../common/write.js" */
/** @import { Form } from "./form.js" */
/** @typedef {"open" | "advisory" | "diversion" | "emergency"} Answer */

const BUSY = ["ED at capacity", "No inpatient beds", "Staffing", "Equipment down"];
/**
 * @type {Record<Answer, { name: string, means: string, verb: string, tone: Tone, reasons: string[] }>}
 */
const ANSWERS = {
  open: {
    name: "Open",
    means: "Send ambulances",
    verb: "Open to ambulances",
    tone: "good",
    reasons: [],
  },
  advisory: {
    name: "Advisory",
    means: "With a warning",
    verb: "Start advisory",
    tone: "warn",
    reasons: BUSY,
  },
  diversion: {
    name: "Diversion",
    means: "Go elsewhere",
    verb: "Start diversion",
    tone: "bad",
    reasons: BUSY,
  },
  emergency: {
    name: "Closed",
    means: "Internal emergency",
    verb: "Close the hospital",
    tone: "bad",
    reasons: ["Fire", "Power failure", "Flood", "Security threat", "Evacuating"],
  },
};

/** @param {UpdatableFacility} facility */
const onTheEd = ({ restrictions }) =>
  restrictions.filter(({ what }) => ["ed", "facility"].includes(what));

/**
 * The button that stands for how things are. None does if a report keeps the ED closed.
 * @type {(facility: UpdatableFacility) => Answer | undefined}
 */
function standing(facility) {
  const [running, { state }] = [onTheEd(facility), facility.ambulances];
  if (running.some(({ what }) => what === "facility")) return "emergency";
  if (state === "closed")
    return running.some((r) => r.level === "closed") ? "diversion" : undefined;
  return state === "unknown" ? undefined : state;
}

/** @type {(answer: Answer, facility: UpdatableFacility) => number} */
function longestOf(answer, { longest, longest_diversion }) {
  if (answer === "diversion") return longest_diversion ?? Infinity;
  return limitOf(answer === "emergency" ? "facility" : "ed", longest);
}

export class AmbulanceControl {
  /**
   * What was chosen and is not yet sent. `seen` stands for what the page showed at that moment.
   * @type {{ answer: Answer, terms: Terms, seen: string } | undefined}
   */
  #draft;
  #form;

  /** @param {Form} form */
  constructor(form) {
    this.#form = form;
  }

  /** What Save would do, or "" if nothing. */
  unsent = () => (this.#draft ? ANSWERS[this.#draft.answer].verb : "");

  discard() {
    this.#draft = undefined;
  }

  /**
   * Returns what dispatch was told.
   * @param {Send} send
   */
  async save(send) {
    const [draft, form] = [this.#draft, this.#form];
    if (!draft) return undefined;
    const terms = draft.answer === "open" ? {} : draft.terms.body();
    const body = { choice: draft.answer, seen: draft.seen, ...terms };
    try {
      const outcome = await send("POST", "api/updatable/{id}/ambulances", { id: form.id }, body);
      if (this.#draft === draft) this.discard();
      return outcome.ambulances;
    } catch (error) {
      if (!(error instanceof HttpError && error.status === 409) || error.isReplayed) throw error;
      await form.reload();
      const { seen, hold, ambulances } = form.facility;
      if (hold && draft.answer === "diversion") throw new RangeError(holdInWords(hold));
      if (seen === draft.seen) throw error;
      draft.seen = seen;
      const now = [AMBULANCE_STATES[ambulances.state][1], answerInWords(ambulances)];
      const words = `this has just changed to “${now.filter(Boolean).join(": ")}”`;
      throw new RangeError(`${words}. To replace that, tap the button again`);
    }
  }

  /** @param {boolean} isRequested */
  draw(isRequested) {
    const { facility } = this.#form;
    const { ambulances, hold } = facility;
    const answers = /** @type {Answer[]} */ (Object.keys(ANSWERS));
    return h(
      "section.panel.ambulances",
      h(
        "div.dispatch-sees",
        { class: AMBULANCE_STATES[ambulances.state][0], role: "status" },
        h("span.caption", "Dispatch sees now"),
        ambulanceBadge(ambulances),
        h("span.why", answerInWords(ambulances)),
      ),
      h(
        "div.steps",
        h("h2", "Can ambulances come?", isRequested && h("b.flag", "Asked for")),
        h(
          "div.answers-grid",
          { role: "group", "aria-label": "Can ambulances come?" },
          answers.map((answer) => this.#button(answer)),
        ),
        h(
          "div.stack",
          hold && h("p.notice.warn", `${capital(holdInWords(hold))}.`),
          reportedNotice(facility),
          this.#draft ? this.#terms(this.#draft) : this.#running(),
        ),
      ),
    );
  }

  /** @param {Answer} answer */
  #button(answer) {
    const { facility } = this.#form;
    const { name, means, tone } = ANSWERS[answer];
    const isHeld = answer === "diversion" && Boolean(facility.hold);
    const choose = () => {
      if (isHeld || this.#draft?.answer === answer) return;
      // An emergency must not reopen the hospital by itself after an hour.
      const usual = answer === "emergency" ? Infinity : undefined;
      const terms = new Terms(longestOf(answer, facility), usual);
      this.#draft = { answer, terms, seen: facility.seen };
      this.#form.onEdit();
    };
    const isChosen = this.#draft?.answer === answer;
    let under = isHeld ? "Suspended" : means;
    if (isChosen) under = "Not sent yet";
    return button([h(`b.badge.${tone}`, name), " ", h("small", under)], choose, {
      class: tone,
      "data-key": answer,
      "aria-pressed": String(isChosen),
      "aria-current": standing(facility) === answer && "true",
      "aria-disabled": isHeld && "true",
    });
  }

  /** @type {(draft: { answer: Answer, terms: Terms }) => Content} */
  #terms({ answer, terms }) {
    if (answer === "open") return undefined;
    const limit = longestOf(answer, this.#form.facility);
    return [
      answer === "emergency" &&
        h(
          "p",
          "This closes the whole hospital. No computer feed or coordinator’s hold reopens it.",
        ),
      terms.draw(ANSWERS[answer].reasons, this.#form.onEdit),
      limit < Infinity &&
        h("small.note", `It may last ${durationName(limit)} at most. You can then start another.`),
    ];
  }

  /** What can be done about the restriction that is running. */
  #running() {
    const { facility, writes, reload } = this.#form;
    return onTheEd(facility).map((each) => {
      const isDiversion = each.what === "ed" && each.level === "closed";
      const limit = isDiversion
        ? longestOf("diversion", facility)
        : limitOf(each.what, facility.longest);
      const isHeld = isDiversion && facility.hold;
      const extend = !isHeld && extendButton(writes, each, limit, reload);
      const isAtLimit = each.until && !extend && !isHeld;
      let own = each.level === "advisory" ? "Your advisory" : "Your diversion";
      if (each.what === "facility") own = "Your closure";
      const ends = each.until ? `${own} ends at ${shortTime(each.until)}.` : `${own} has no end.`;
      return h(
        "div.running",
        { "data-key": each.id },
        h(
          "span",
          ends,
          " To end it now, choose Open.",
          isAtLimit && " It cannot be made longer, but you can start another.",
        ),
        extend,
        writes.notice(`extend ${each.id}`),
      );
    });
  }
}

/** @param {string} words */
const capital = (words) => words.charAt(0).toUpperCase() + words.slice(1);

/** @param {NonNullable<UpdatableFacility["hold"]>} hold */
const holdInWords = ({ reason, until }) =>
  `diversion is suspended by your region until ${shortTime(until)}: ${reason}. ` +
  "You can still choose Advisory, or Closed in an internal emergency";

/**
 * Says when a report, most often from a computer feed, is what keeps ambulances away.
 * @param {UpdatableFacility} facility
 */
function reportedNotice({ reported, ambulances, stated, parts }) {
  if (ambulances.state === "unknown") {
    return h("p.notice.overdue", "Dispatch does not know if ambulances can come. Choose above.");
  }
  if (reported.state === "open") return undefined;
  if (reported.state === "unknown") {
    return h("p.note", "When this ends, dispatch will see Unknown until you choose Open.");
  }
  let [name, what] = ["emergency_department.traffic", "the ED as closed"];
  if (reported.state === "advisory") what = "an advisory";
  if (reported.cause === "not_ok")
    [name, what] = ["emergency_department.status", "the ED as not OK"];
  if (stated.status?.is_ok === false) [name, what] = ["status", "the whole hospital as not OK"];
  const part = parts.find((each) => each.part === name);
  return h(
    "p.notice.warn",
    part?.source ? `“${part.source}” reported ${what}` : `A report gave ${what}`,
    part && [" ", age(part.as_of)],
    reported.reason && ` (${reported.reason})`,
    ". That does not end by itself. Open overrides it, unless a computer feed says it again.",
  );
}
