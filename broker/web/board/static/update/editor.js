// The boxes of the hospital's form: the ED's counts, free beds and remarks.

import { notes } from "../common/badges.js";
import { age } from "../common/clock.js";
import { button, stepper } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { isSameCode, plural, serviceName } from "../common/words.js";
import { isChanged } from "./parts.js";

/** @import { Form } from "./form.js" */
/** @import { Field, Part } from "./parts.js" */

/**
 * Whether a restriction of `what` closes this service.
 * @type {(what: string, code: string) => boolean}
 */
function closes(what, code) {
  const closed = what === "trauma" ? "traumacenter" : what.toLowerCase();
  return `${code.toLowerCase()}.`.startsWith(`${closed}.`);
}

/**
 * What a nurse should know before she saves this count of free beds.
 * @type {(typed: string, baseline?: number) => string | false}
 */
export function bedWarning(typed, baseline = Infinity) {
  const count = Number(typed.replace("−", "-"));
  if (count < 0) return `Below 0 means ${plural(-count, "patient")} more than you have beds for.`;
  return count > baseline && `That is more than its ${plural(baseline, "bed")}.`;
}

export class Editor {
  #form;
  #values;

  /** @param {Form} form */
  constructor(form) {
    this.#form = form;
    this.#values = form.values;
  }

  /**
   * `requested` is what open status requests want to know: `ed`, `triage` and service codes.
   * @param {string[]} requested
   */
  department(requested) {
    const { offload, triage } = this.#values.parts();
    const [minutes] = offload.fields;
    const colours = triage.fields.map((field) =>
      this.#row(field.label, [field], this.#count(field), field.was && this.#age(triage, field)),
    );
    return [
      panel(
        ["How many patients can you take?", requested.includes("triage") && flag("Asked for")],
        h("div.rows", colours),
        h("footer", h("span", this.#age(triage), alsoReported(triage.notes))),
      ),
      h(
        "section.panel",
        this.#row(minutes.label, [minutes], this.#count(minutes, { step: 5 }), [
          h("small.note", "How long a crew waits to hand over."),
          this.#age(offload, minutes),
          alsoReported(offload.notes),
        ]),
      ),
    ];
  }

  /** @param {string[]} requested */
  beds(requested) {
    const { services } = this.#values.parts();
    const rows = services.flatMap((service) => {
      const isRequested = requested.some((each) => isSameCode(each, service.code));
      return service.beds.fields.map((_, index) => this.#ward(service, index, isRequested));
    });
    return panel("Free beds", h("div.rows", rows), this.#serviceAdder(services));
  }

  remarks() {
    const part = this.#values.parts().remarks;
    const [field] = part.fields;
    /** @type {Handler<HTMLTextAreaElement>} */
    const oninput = (event) => this.#onInput(field)(event.target.value);
    const attributes = { "aria-label": "Remarks", rows: 2, maxlength: 2000, oninput };
    const box = h("textarea", attributes, this.#values.shown(field));
    const warning = "Dispatch and others see this. Write nothing about a patient.";
    return h(
      "section.panel.remarks-box",
      this.#row("Remarks", [field], box, notes(warning, ...part.notes)),
    );
  }

  /** @type {(service: { code: string, beds: Part, status: Part }, index: number, isRequested: boolean) => Node} */
  #ward({ code, beds, status }, index, isRequested) {
    const [count, working] = [beds.fields[index], status.fields[index]];
    const name = count.label.replace(/: free beds$/, "");
    const isDown = this.#values.shown(working) === "false";
    const backInService = working.value === "false" ? "true" : working.value;
    const toggle = () => this.#onInput(working)(isDown ? backInService : "false");
    const isClosed = this.#form.facility.restrictions.some(({ what }) => closes(what, code));
    const warning = bedWarning(this.#values.shown(count), count.baseline);
    return this.#row(
      [name, count.baseline !== undefined && h("small", ` (${count.baseline} in all)`)],
      [count, working],
      [
        this.#count(count, { least: -Infinity }),
        button("Out of service", toggle, {
          class: "toggle bad",
          "aria-label": `Out of service: ${name}`,
          "aria-pressed": String(isDown),
        }),
      ],
      [
        isRequested && flag("Asked for"),
        isClosed && h("b.flag.bad", "Closed for a time"),
        this.#age(beds, count),
        alsoReported([...beds.notes, ...status.notes]),
        warning && h("small.note.caution", warning),
      ],
    );
  }

  /** @type {(field: Field) => (value: string) => void} */
  #onInput = (field) => (value) => {
    this.#values.type(field, value);
    this.#form.onEdit();
  };

  /** @type {(field: Field, options?: { least?: number, step?: number }) => Node} */
  #count(field, options) {
    const old = field.was?.match(/^-?\d+/)?.[0];
    return stepper(field.label, this.#values.shown(field), this.#onInput(field), {
      ...options,
      old,
    });
  }

  /**
   * Whatever appears in a row goes below its buttons or beside them, so that they stay still.
   * @type {(title: Content, fields: Field[], controls: Content, about: Content) => Node}
   */
  #row(title, fields, controls, about) {
    const isEdited = fields.some((field) => isChanged(field, this.#values.typed));
    const conflicts = fields.filter((field) => this.#values.isInConflict(field));
    return h(
      "div.entry",
      { "data-key": fields[0].key, class: isEdited && "changed" },
      h("div", h("h3", title), isEdited ? flag("Not saved") : h("b"), about),
      h("div.inputs", controls),
      conflicts.map((field) => this.#conflict(field)),
    );
  }

  /** @param {Field} field */
  #conflict(field) {
    /** @type {Record<string, string | undefined>} */
    const words = { "": "unknown", true: "in service", false: "out of service" };
    const theirs = words[field.value] ?? field.value;
    /** @type {(decide: (field: Field) => unknown) => (event: Event) => void} */
    const choose = (decide) => (event) => {
      const row = event.target instanceof Element ? event.target.closest(".entry") : null;
      decide(field);
      this.#form.onEdit();
      row?.querySelector(/** @type {"button"} */ ("button, textarea"))?.focus();
    };
    return h(
      "div.conflict.notice.warn",
      { role: "alert", "data-key": field.key },
      h("p", `Someone else has just changed this to “${theirs}”.`),
      h(
        "div.options",
        h("button", { type: "button", onclick: choose(this.#values.takeTheirs) }, "Use theirs"),
        h("button", { type: "button", onclick: choose(this.#values.keepMine) }, "Keep mine"),
      ),
    );
  }

  /** @type {(part: Part, field?: Field) => Node} */
  #age(part, field) {
    const stated = this.#form.facility.parts.find((each) => each.part === part.name);
    if (field?.was) return h("small.note.old", `Too old to count. It was ${field.was}.`);
    if (!stated) return h("small.note", "Not known");
    return h(
      "small.note",
      age(stated.as_of),
      stated.source && `, ${stated.source}`,
      stated.in_doubt && h("span.old", ". In doubt: check it."),
    );
  }

  /** @param {{ code: string }[]} shown */
  #serviceAdder(shown) {
    /** @param {string} code */
    const isShown = (code) => shown.some((each) => isSameCode(each.code, code));
    const codes = this.#form.facility.service_codes
      .filter((code) => !isShown(code) && code !== "emergencyDepartment")
      .sort((a, b) => serviceName(a).localeCompare(serviceName(b)));
    /** @type {Handler<HTMLSelectElement>} */
    const onchange = ({ target }) => {
      this.#values.added.add(target.value);
      target.value = "";
      this.#form.onEdit();
    };
    /** @param {string} code */
    const option = (code) => h("option", { value: code, "data-key": code }, serviceName(code));
    return h(
      "footer",
      h("span", "An empty box means unknown, not 0."),
      h(
        "select",
        { "aria-label": "Add a service", onchange },
        h("option", { value: "" }, "Add a service…"),
        codes.map(option),
      ),
    );
  }
}

/** @param {string} words */
const flag = (words) => h("b.flag", words);

/**
 * What else was reported of a part, on one line. Green is the usual, so it goes unsaid.
 * @param {Part["notes"]} said
 */
function alsoReported(said) {
  const words = [...new Set(said)].filter((each) => each && each !== "green");
  return notes(words.length > 0 && `Reported: ${words.join("; ")}`);
}
