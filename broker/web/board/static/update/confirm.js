// "All of this is still correct", which comes after all that it confirms.

import { notes } from "../common/badges.js";
import { now, shortTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { isConfirmable, isStale } from "./parts.js";

/** @import { Form } from "./form.js" */
/** @import { Part } from "./parts.js" */

/** @param {Part[]} parts */
const namesOf = (parts) =>
  [
    ...new Set(
      parts.map(({ name, fields }) =>
        name.endsWith(".triage") ? "patients you can take" : fields[0].label.replace(/: .*/, ""),
      ),
    ),
  ].join(", ");

/** @param {Part} part */
const inWords = ({ fields }) =>
  fields
    .filter(({ value, was }) => was || value)
    .map(
      ({ label, value, was }) => `${label.replace(/: (free beds|status)$/, "")}: ${was ?? value}`,
    )
    .join("; ");

export class Confirmation {
  /**
   * The names of the stale parts that the person says are still correct.
   * @type {Set<string>}
   */
  #ticked = new Set();
  #form;

  /** @param {Form} form */
  constructor(form) {
    this.#form = form;
  }

  draw() {
    const { facility, values, writes } = this.#form;
    const { all, traffic, department, facility: whole } = values.parts();
    // Correcting one value of an overdue hospital makes the rest stale. The person has just seen
    // them as values, so they start ticked.
    for (const part of all) {
      if (isStale(part)) continue;
      if (facility.overdue) this.#ticked.add(part.name);
      else this.#ticked.delete(part.name);
    }
    const stale = all.filter(isStale);
    const reported = [traffic, department, whole].filter(isConfirmable).map(inWords).join("; ");
    return h(
      "section.panel.confirm",
      h(
        "div.steps",
        h(
          "div.step",
          { hidden: !stale.length },
          h(
            "p.old",
            "These are too old, so dispatch sees them as unknown. Tick any that still hold.",
          ),
          stale.map((part) => this.#tickBox(part)),
        ),
        writes.button("confirm", "All of this is still correct", () => this.#confirm(all)),
        writes.notice("confirm"),
        notes(
          `This tells dispatch that the values above are current${reported && `, and what was last reported (${reported})`}. It changes none of them.`,
        ),
      ),
    );
  }

  /** @param {Part} part */
  #tickBox(part) {
    /** @type {Handler<HTMLInputElement>} */
    const onchange = ({ target }) => {
      if (target.checked) this.#ticked.add(part.name);
      else this.#ticked.delete(part.name);
    };
    const box = h("input", { type: "checkbox", checked: this.#ticked.has(part.name), onchange });
    return h("label.check", { "data-key": part.name }, box, inWords(part));
  }

  /** @param {Part[]} all */
  #confirm(all) {
    const form = this.#form;
    form.writes.run("confirm", "Not confirmed", async (send) => {
      if (form.unsent()) throw new RangeError(`first tap “${form.unsent()}” below, or Discard`);
      /** @param {Part} part */
      const isTicked = (part) => isStale(part) && this.#ticked.has(part.name);
      const chosen = all.filter((part) => isConfirmable(part) || isTicked(part));
      if (!chosen.length) throw new RangeError("there is no value to confirm. Enter some first");
      const changed = await form.values.confirm(send, chosen);
      await form.reload();
      const unknown = form.values.parts().all.filter(isStale);
      const caveats = [
        changed.length && `Left out, as it had just changed: ${namesOf(changed)}.`,
        unknown.length && `Still unknown to dispatch: ${namesOf(unknown)}.`,
      ].filter(Boolean);
      const words = `Confirmed at ${shortTime(new Date(now()).toISOString())}.`;
      return caveats.length ? { warn: [words, ...caveats].join("\n") } : words;
    });
  }
}
