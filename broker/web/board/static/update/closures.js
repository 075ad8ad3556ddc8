// Closing trauma or a service for a time, on the hospital's form.

import { badge, notes, restrictionTimes } from "../common/badges.js";
import { question } from "../common/controls.js";
import { h } from "../common/dom.js";
import { restrictionName, serviceName } from "../common/words.js";
import { endRestriction, extendButton } from "../restrictions/actions.js";
import { Terms, limitOf } from "../restrictions/terms.js";

/** @import { Send } from "../common/write.js" */
/** @import { Form } from "./form.js" */

const REASONS = ["At capacity", "Staffing", "Equipment down", "No specialist"];

export class ServiceClosures {
  /** @type {{ what: string, terms: Terms } | undefined} */
  #draft;
  #form;

  /** @param {Form} form */
  constructor(form) {
    this.#form = form;
  }

  unsent = () => (this.#draft ? `Close ${serviceName(this.#draft.what)}` : "");

  discard() {
    this.#draft = undefined;
  }

  /** @param {Send} send */
  async save(send) {
    const draft = this.#draft;
    if (!draft) return;
    const body = { what: draft.what, ...draft.terms.body() };
    await send("POST", "api/facilities/{id}/restrictions", { id: this.#form.id }, body);
    if (this.#draft === draft) this.discard();
  }

  draw() {
    const { facility, writes, onEdit } = this.#form;
    const codes = (facility.stated.services ?? []).flatMap((ward) => ward.code || []);
    const others = codes.filter((code) => !/^(traumaCenter|emergencyDepartment)$/i.test(code));
    /** @type {Choice[]} */
    const options = [...new Set(["trauma", ...others])].map((code) => [code, serviceName(code)]);
    /** @param {string} what */
    const choose = (what) => {
      const terms = new Terms(limitOf(what, facility.longest));
      this.#draft = what === this.#draft?.what ? undefined : { what, terms };
      onEdit();
    };
    const running = facility.restrictions.filter(({ what }) => !["ed", "facility"].includes(what));
    // They stay in the order in which they began, though one that is extended is listed last.
    running.sort((a, b) => a.since.localeCompare(b.since) || a.id.localeCompare(b.id));
    return h(
      "section.panel.closures",
      h(
        "details",
        h("summary", "Close trauma or a service for a time"),
        h(
          "div.steps",
          question("What cannot take patients?", options, this.#draft?.what, choose),
          this.#draft?.terms.draw(REASONS, onEdit),
        ),
      ),
      h(
        "div",
        running.map((each) => this.#inForce(each)),
      ),
      writes.notice("closures"),
    );
  }

  /** @param {UpdatableFacility["restrictions"][number]} restriction */
  #inForce(restriction) {
    const { facility, writes, reload } = this.#form;
    const { id, what, reason } = restriction;
    const end = () => endRestriction(writes, restriction, reload, "closures");
    return h(
      "div.restricted",
      { "data-key": id },
      h(
        "div",
        badge("bad", restrictionName(restriction)),
        notes(reason, restrictionTimes(restriction)),
      ),
      h(
        "div.options",
        extendButton(writes, restriction, limitOf(what, facility.longest), reload),
        writes.button(`end ${id}`, "End now", end),
      ),
      writes.notice(`extend ${id}`),
      writes.notice(`end ${id}`),
    );
  }
}
