// What was typed on the hospital's form, and how it is saved or confirmed. No DOM is here.

import { HttpError } from "../common/api.js";
import { edited, isChanged, isSameValue, partsOf, stillCorrect, updateOf } from "./parts.js";

/** @import { Send } from "../common/write.js" */
/** @import { Form } from "./form.js" */
/** @import { Field, Part, Typed } from "./parts.js" */

const MAX_TRIES = 4;

export class Values {
  /** @type {Typed} */
  typed = new Map();
  /**
   * The codes of services that were added to the form.
   * @type {Set<string>}
   */
  added = new Set();
  /**
   * What each edited field showed when the person began to change it.
   * @type {Map<string, string>}
   */
  #seen = new Map();
  /**
   * The values that are on their way to the broker.
   * @type {Typed}
   */
  #saving = new Map();
  #form;

  /** @param {Form} form */
  constructor(form) {
    this.#form = form;
  }

  parts = () => partsOf(this.#form.facility.stated, [...this.added]);

  /** @param {Field} field */
  shown = ({ key, value }) => this.typed.get(key) ?? value;

  changed = () => this.#fields().filter((field) => isChanged(field, this.typed));

  /** @type {(field: Field, value: string) => void} */
  type(field, value) {
    const { key } = field;
    if (!this.typed.has(key)) this.#seen.set(key, field.value);
    this.typed.set(key, value);
    // A field that was put back is not edited, so it follows whatever is reported next.
    const isPutBack = value === field.value || value === this.#seen.get(key);
    if (isPutBack && !this.#saving.has(key) && !this.isInConflict(field)) this.typed.delete(key);
  }

  /**
   * Whether someone else has changed it since the person began to.
   * @param {Field} field
   */
  isInConflict(field) {
    if (field.was || !isChanged(field, this.typed)) return false;
    if (this.#saving.get(field.key) === field.value) return false;
    return !isSameValue(this.#seen.get(field.key) ?? "", field.value);
  }

  /** @param {Field} field */
  keepMine = ({ key, value }) => this.#seen.set(key, value);

  /** @param {Field} field */
  takeTheirs = ({ key }) => this.typed.delete(key);

  /** Forgets each edit that the broker now holds anyway, such as one whose reply was lost. */
  forgetWhatIsSaved() {
    for (const field of this.#fields()) {
      const isTheirs = !isSameValue(this.#seen.get(field.key) ?? "", field.value);
      if (isTheirs && !isChanged(field, this.typed)) this.typed.delete(field.key);
    }
  }

  discard() {
    this.typed.clear();
  }

  /**
   * Returns the broker's warnings.
   * @param {Send} send
   */
  async save(send) {
    const sent = new Map(this.changed().map((field) => [field.key, this.shown(field)]));
    if (!sent.size) return [];
    updateOf(edited(this.parts().all, sent), sent); // A typing error is told without a wait.
    this.#saving = new Map(sent);
    try {
      const receipt = await this.#sendForLatest(async (latest, params) => {
        const conflicts = this.#fields().filter((field) => this.isInConflict(field));
        if (conflicts.length) {
          const labels = conflicts.map(({ label }) => `“${label}”`).join(" and ");
          throw new RangeError(`someone else changed ${labels}. Choose which value to keep`);
        }
        const parts = edited(latest, sent);
        if (!parts.length) return undefined;
        return send("PATCH", "api/facilities/{id}", params, updateOf(parts, sent));
      });
      for (const [key, value] of sent) {
        // What was typed during the request is still to be saved.
        if (this.typed.get(key) === value) this.typed.delete(key);
        else this.#seen.set(key, value);
      }
      return receipt?.warnings ?? [];
    } finally {
      this.#saving.clear();
    }
  }

  /**
   * Confirms those of the parts that still say what the person saw, and returns the others.
   * @type {(send: Send, seen: Part[]) => Promise<Part[]>}
   */
  confirm(send, seen) {
    return this.#sendForLatest(async (latest, params) => {
      const parts = stillCorrect(seen, latest).map(({ name }) => name);
      if (!parts.length) throw new RangeError("these values have just changed. Look again");
      await send("POST", "api/facilities/{id}/confirm", params, { parts });
      return seen.filter(({ name }) => !parts.includes(name));
    });
  }

  #fields = () => this.parts().all.flatMap((part) => part.fields);

  /**
   * Fetches the latest values, and has `request` act on them. If they change in between, the
   * broker answers 409, and this starts again.
   * @template Result
   * @param {(latest: Part[], params: { id: string, if_revision: number }) => Promise<Result>} request
   */
  async #sendForLatest(request) {
    let conflict;
    let refusedRevision;
    for (let tries = 0; tries < MAX_TRIES; tries += 1) {
      // If this fails, the revision that we have is still safe to send.
      await this.#form.reload();
      const { id, revision } = this.#form.facility;
      if (revision === refusedRevision) break; // Nothing changed, so the 409 had another cause.
      try {
        return await request(this.parts().all, { id, if_revision: revision });
      } catch (error) {
        if (!(error instanceof HttpError && error.status === 409)) throw error;
        conflict = error;
        refusedRevision = revision;
      }
    }
    throw conflict;
  }
}
