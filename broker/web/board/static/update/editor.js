// The part of the hospital's form that states values: what was typed, and how it is saved.

import { HttpError, get, send } from "../common/api.js";
import { notes } from "../common/badges.js";
import { age, now, timeOfDay } from "../common/clock.js";
import { Action, button, choice, stepper, textBox } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { isSameCode, plural, serviceName } from "../common/words.js";
import { edited, isConfirmable, partsOf, stillCorrect, updateOf } from "./parts.js";

/** @import { Field, Part, Typed } from "./parts.js" */
/** @typedef {{ id: string, if_revision: number }} IfRevision */

const MAX_TRIES = 4;
const JUST_CHANGED = "these values have just changed; look again";
/** @type {Choice[]} */
const WORKING = [
  ["true", "OK", "good"],
  ["false", "Not OK", "bad"],
];
/** @type {Choice[]} */
const TRAFFIC = [
  ["normal", "Normal", "good"],
  ["advisory", "Advisory", "warn"],
  ["closed", "Closed", "bad"],
];
/**
 * Unsaved edits by client and facility. They survive leaving the page, and a login that ends.
 * @type {Map<string, { typed: Typed, added: Set<string> }>}
 */
const drafts = new Map();

/**
 * Whether a restriction of `what` overrides this part.
 * @type {(what: string, part: string) => boolean}
 */
function covers(what, part) {
  if (what === "facility") return ["status", "emergency_department.traffic"].includes(part);
  if (what === "ed") return part === "emergency_department.traffic";
  const code = what === "trauma" ? "traumacenter" : what.toLowerCase();
  return part.toLowerCase().startsWith(`services.${code}.`);
}

export class Editor {
  #id;
  /** @type {Typed} */
  #typed;
  /** The codes of services that were added to the form. */
  #added;
  /**
   * When each part was stated, and by whom.
   * @type {UpdatableFacility["parts"]}
   */
  #ages = [];
  /** @type {Restriction[]} */
  #restrictions = [];
  #redraw;
  #reload;
  #action;

  /**
   * @param {Session} session
   * @param {string} id
   * @param {() => void} redraw
   * @param {() => Promise<void>} reload
   */
  constructor(session, id, redraw, reload) {
    const key = JSON.stringify([session.client, id]);
    const draft = drafts.get(key) ?? { typed: new Map(), added: new Set() };
    drafts.set(key, draft);
    this.#id = id;
    this.#typed = draft.typed;
    this.#added = draft.added;
    this.#redraw = redraw;
    this.#reload = reload;
    this.#action = new Action(redraw);
  }

  /**
   * `requested` is what open status requests want to know: `ed`, `triage` and service codes.
   * @type {(facility: UpdatableFacility, requested: string[], restrictions: Restriction[]) => Node}
   */
  draw(facility, requested, restrictions) {
    for (const code of requested) if (!["ed", "triage"].includes(code)) this.#added.add(code);
    this.#ages = facility.parts;
    this.#restrictions = restrictions;
    const parts = partsOf(facility.stated, [...this.#added]);
    /** @param {string} code */
    const isRequested = (code) => requested.some((each) => isSameCode(each, code));
    const [traffic, reason] = parts.traffic.fields;
    /** @param {(typeof parts.services)[number]} service */
    const service = ({ code, beds, status }) =>
      this.#row(
        serviceName(code),
        isRequested(code),
        [beds, status],
        [
          beds.fields.map((field, index) => [
            beds.fields.length > 1 && h("small.ward", field.label),
            this.#count(field),
            this.#choice(status.fields[index], WORKING),
          ]),
        ],
      );
    /** @param {Part} part */
    const status = (part) =>
      this.#row(part.fields[0].label, false, [part], this.#choice(part.fields[0], WORKING));
    /** @param {Field} field */
    const colour = (field) => h("div.colour", h("span", field.label), this.#count(field));
    return h(
      "div.editor",
      panel(
        "Emergency department",
        this.#row(
          "Ambulance traffic",
          isRequested("ed"),
          [parts.traffic],
          [
            this.#choice(traffic, TRAFFIC, (value) => this.#chooseTraffic(parts.traffic, value)),
            textBox(this.#value(reason), this.#onInput(reason), {
              "aria-label": "Reason for the ED's traffic",
              placeholder: "Reason",
              maxlength: 200,
            }),
          ],
        ),
        status(parts.department),
        this.#row(
          "How many can you take?",
          isRequested("triage"),
          [parts.triage],
          [parts.triage.fields.map(colour)],
        ),
      ),
      panel(
        "Free beds and services",
        parts.services.map(service),
        this.#serviceAdder(facility.service_codes, parts.services),
      ),
      panel("The facility", status(parts.facility), this.#remarks(parts.remarks)),
      this.#saveBar(parts.all),
    );
  }

  /** @param {Field} field */
  #value = ({ key, value }) => this.#typed.get(key) ?? value;

  /** @type {(field: Field) => (value: string) => void} */
  #onInput = (field) => (value) => {
    this.#typed.set(field.key, value);
    this.#action.clear();
    this.#redraw();
  };

  /** @param {Field} field */
  #count = (field) => stepper(field.label, this.#value(field), this.#onInput(field));

  /** @type {(field: Field, options: Choice[], onChoose?: (value: string) => void) => Node} */
  #choice = (field, options, onChoose = this.#onInput(field)) =>
    choice(field.label, options, this.#value(field), onChoose);

  /** @type {(part: Part, value: string) => void} */
  #chooseTraffic(part, value) {
    const [traffic, reason] = part.fields;
    // The old reason is cleared, because it explained the old state.
    if (value !== traffic.value && !this.#typed.has(reason.key)) this.#typed.set(reason.key, "");
    this.#onInput(traffic)(value);
  }

  /** @type {(title: string, isRequested: boolean, parts: Part[], controls: Content) => Node} */
  #row(title, isRequested, parts, controls) {
    const isChanged = edited(parts, this.#typed).length > 0;
    const about = parts.map((part) => [
      this.#ageNote(part, parts.length > 1),
      notes(...part.notes),
    ]);
    const isRestricted = this.#restrictions.some(({ what }) => covers(what, parts[0].name));
    const flags = [
      isRequested && h("b.flag", "Asked for"),
      isRestricted && h("b.flag.bad", "A restriction overrides this"),
      isChanged && h("b.flag", "Not saved"),
    ];
    return h(
      "div.entry",
      { "data-key": parts[0].name, class: isChanged && "changed" },
      h("div", h("h3", title, flags), about),
      h("div.inputs", controls),
    );
  }

  /** @type {(part: Part, isOneOfTwo: boolean) => Node} */
  #ageNote(part, isOneOfTwo) {
    const stated = this.#ages.find((each) => each.part === part.name);
    const aspect = isOneOfTwo && (part.name.endsWith("beds") ? "Beds: " : "Status: ");
    if (!stated) return h("small.note", aspect, "not stated");
    const was = part.fields.map((field) => field.was).filter(Boolean);
    return h(
      "small.note",
      { class: stated.stale && "old" },
      [aspect, stated.stale && "stale, ", was.length > 0 && `was ${was.join("; ")}, `],
      [age(stated.as_of), stated.source && ` from ${stated.source}`],
    );
  }

  /** @param {Part} part */
  #remarks(part) {
    const [field] = part.fields;
    /** @type {Handler<HTMLTextAreaElement>} */
    const oninput = (event) => this.#onInput(field)(event.target.value);
    const attributes = { "aria-label": "Remarks", rows: 2, maxlength: 2000, oninput };
    return this.#row(
      "Remarks",
      false,
      [part],
      [
        h("textarea", attributes, this.#value(field)),
        h("small.note", "Every subscriber sees this. Write nothing about a patient."),
      ],
    );
  }

  /** @type {(allCodes: string[], shown: { code: string }[]) => Node} */
  #serviceAdder(allCodes, shown) {
    /** @param {string} code */
    const isShown = (code) => shown.some((each) => isSameCode(each.code, code));
    const codes = allCodes.filter((code) => !isShown(code));
    /** @type {Handler<HTMLSelectElement>} */
    const onchange = ({ target }) => {
      this.#added.add(target.value);
      target.value = "";
      this.#redraw();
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

  /** @param {Part[]} parts */
  #saveBar(parts) {
    const changes = edited(parts, this.#typed).length;
    const disabled = this.#action.isBusy;
    const discard = () => {
      this.#typed.clear();
      this.#action.clear();
      this.#redraw();
    };
    /** @type {Content} */
    let buttons = button("All of this is still correct", () => this.#confirm(parts), {
      class: "primary",
      "data-key": "confirm",
      disabled: disabled || !parts.some(isConfirmable),
    });
    if (changes) {
      const save = `Save ${plural(changes, "change")}`;
      buttons = [
        button("Discard", discard, { disabled }),
        button(save, () => this.#save(), { class: "primary", disabled }),
      ];
    }
    return h("div.savebar", this.#action.notice(), h("div.actions", buttons));
  }

  #save() {
    const sent = new Map(this.#typed);
    this.#action.run("Not saved", async () => {
      const { warnings } = await this.#sendForLatest((latest, params) => {
        const parts = edited(latest, sent);
        if (!parts.length) throw new RangeError(JUST_CHANGED);
        return send("PATCH", "api/facilities/{id}", params, updateOf(parts, sent));
      });
      // What was typed during the request is still to be saved.
      for (const [key, value] of sent) if (this.#typed.get(key) === value) this.#typed.delete(key);
      return [`Saved at ${timeOfDay(now())}.`, ...warnings.map((each) => each.message)].join("\n");
    });
  }

  /** @param {Part[]} seen */
  #confirm(seen) {
    this.#action.run("Not confirmed", async () => {
      const confirmed = await this.#sendForLatest(async (latest, params) => {
        const parts = stillCorrect(seen, latest).map(({ name }) => name);
        if (!parts.length) throw new RangeError(JUST_CHANGED);
        await send("POST", "api/facilities/{id}/confirm", params, { parts });
        return parts.length;
      });
      const changed = seen.filter(isConfirmable).length - confirmed;
      const words = [`Confirmed at ${timeOfDay(now())}.`];
      if (changed) words.push(`Left as it is: ${plural(changed, "value")} that had just changed.`);
      return words.join("\n");
    });
  }

  /**
   * Fetches the latest values, and has `request` act on them. If they change in between, the
   * broker answers 409, and this starts again.
   * @template Result
   * @param {(latest: Part[], params: IfRevision) => Promise<Result>} request
   */
  async #sendForLatest(request) {
    const id = this.#id;
    let conflict;
    let refusedRevision;
    for (let tries = 0; tries < MAX_TRIES; tries += 1) {
      const { stated, revision } = await get("api/updatable/{id}", { id });
      if (revision === refusedRevision) break; // Nothing changed, so the 409 had another cause.
      try {
        const latest = partsOf(stated, [...this.#added]).all;
        const result = await request(latest, { id, if_revision: revision });
        await this.#reload();
        return result;
      } catch (error) {
        if (!(error instanceof HttpError && error.status === 409)) throw error;
        conflict = error;
        refusedRevision = revision;
      }
    }
    throw conflict;
  }
}
