// The part of the hospital's form that states values: what was typed, and how it is saved.

import { Refused, facilityPath, get, send, url } from "../common/api.js";
import { notes } from "../common/badges.js";
import { age, now, timeOfDay } from "../common/clock.js";
import { Action, button, choice, stepper, textBox } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { edited, partsOf, stillCorrect, updateOf } from "./parts.js";
import { counted, isSameCode, serviceName } from "../common/words.js";

const TRIES = 4;
const WORKING = [
  ["true", "OK", "good"],
  ["false", "Not OK", "bad"],
];
const TRAFFIC = [
  ["normal", "Normal", "good"],
  ["advisory", "Advisory", "warn"],
  ["closed", "Closed", "bad"],
];
// By client and facility. What was typed outlasts the page, and a login that ends under it.
const drafts = new Map();

export const updatablePath = (id) => `api/updatable/${encodeURIComponent(id)}`;

function covers(what, part) {
  if (what === "facility") return ["status", "emergency_department.traffic"].includes(part);
  if (what === "ed") return part === "emergency_department.traffic";
  const code = what === "trauma" ? "traumacenter" : what.toLowerCase();
  return part.toLowerCase().startsWith(`services.${code}.`);
}

export class Editor {
  #typed;
  #added;
  #own;
  #parts;
  #restrictions;
  #redraw;
  #reload;
  #action;

  constructor(session, id, redraw, reload) {
    const key = JSON.stringify([session.client, id]);
    if (!drafts.has(key)) drafts.set(key, [new Map(), new Set()]);
    [this.#typed, this.#added] = drafts.get(key);
    [this.#redraw, this.#reload, this.#action] = [redraw, reload, new Action(redraw)];
  }

  /** `asked` is what open status requests want to know: `ed`, `triage` and service codes. */
  draw(own, asked, restrictions) {
    for (const code of asked) if (!["ed", "triage"].includes(code)) this.#added.add(code);
    [this.#own, this.#restrictions] = [own, restrictions];
    const parts = (this.#parts = partsOf(own.stated, [...this.#added]));
    const isAsked = (code) => asked.some((each) => isSameCode(each, code));
    const [traffic, reason] = parts.traffic.fields;
    const service = ({ code, beds, status }) =>
      this.#row(
        serviceName(code),
        isAsked(code),
        [beds, status],
        [
          beds.fields.map((field, index) => [
            beds.fields.length > 1 && h("small.ward", field.label),
            this.#count(field),
            this.#choice(status.fields[index], WORKING),
          ]),
        ],
      );
    const status = (part) =>
      this.#row(part.fields[0].label, false, [part], this.#choice(part.fields[0], WORKING));
    const colour = (field) => h("div.colour", h("span", field.label), this.#count(field));
    return h(
      "div.editor",
      panel(
        "Emergency department",
        this.#row(
          "Ambulance traffic",
          isAsked("ed"),
          [parts.traffic],
          [
            this.#choice(traffic, TRAFFIC, (value) => this.#chooseTraffic(value)),
            textBox(this.#value(reason), this.#typing(reason), {
              "aria-label": "Reason for the ED's traffic",
              placeholder: "Reason",
              maxlength: 200,
            }),
          ],
        ),
        status(parts.department),
        this.#row(
          "How many can you take?",
          isAsked("triage"),
          [parts.triage],
          [parts.triage.fields.map(colour)],
        ),
      ),
      panel("Free beds and services", parts.services.map(service), this.#adder()),
      panel("The facility", status(parts.facility), this.#remarks(parts.remarks)),
      this.#bar(),
    );
  }

  #value = ({ key, value }) => this.#typed.get(key) ?? value;

  #typing = (field) => (value) => {
    this.#typed.set(field.key, value);
    this.#action.clear();
    this.#redraw();
  };

  #count = (field) => stepper(field.label, this.#value(field), this.#typing(field));

  #choice = (field, options, onChoose = this.#typing(field)) =>
    choice(field.label, options, this.#value(field), onChoose);

  #chooseTraffic(value) {
    const [traffic, reason] = this.#parts.traffic.fields;
    // The old reason explains the old state.
    if (value !== traffic.value && !this.#typed.has(reason.key)) this.#typed.set(reason.key, "");
    this.#typing(traffic)(value);
  }

  #row(title, isAsked, parts, controls) {
    const isChanged = edited(parts, this.#typed).length > 0;
    const about = parts.map((part) => [this.#stamp(part, parts.length > 1), notes(...part.notes)]);
    const isRestricted = this.#restrictions.some(({ what }) => covers(what, parts[0].name));
    const flags = [
      isAsked && h("b.flag", "Asked for"),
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

  #stamp(part, isOneOfTwo) {
    const stamp = this.#own.parts.find((each) => each.part === part.name);
    const aspect = isOneOfTwo && (part.name.endsWith("beds") ? "Beds: " : "Status: ");
    if (!stamp) return h("small.note", aspect, "not stated");
    const was = part.fields.map((field) => field.was).filter(Boolean);
    return h(
      "small.note",
      { class: stamp.stale && "old" },
      [aspect, stamp.stale && "stale, ", was.length > 0 && `was ${was.join("; ")}, `],
      [age(stamp.as_of), stamp.source && ` from ${stamp.source}`],
    );
  }

  #remarks(part) {
    const [field] = part.fields;
    const oninput = (event) => this.#typing(field)(event.target.value);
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

  #adder() {
    const isShown = (code) => this.#parts.services.some((each) => isSameCode(each.code, code));
    const codes = this.#own.service_codes.filter((code) => !isShown(code));
    const onchange = ({ target }) => {
      this.#added.add(target.value);
      target.value = "";
      this.#redraw();
    };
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

  #bar() {
    const changes = edited(this.#parts.all, this.#typed).length;
    const disabled = this.#action.isBusy;
    const discard = () => {
      this.#typed.clear();
      this.#action.clear();
      this.#redraw();
    };
    let buttons = button("All of this is still correct", () => this.#confirm(), {
      class: "primary",
      "data-key": "confirm",
      disabled: disabled || !this.#parts.all.some((part) => part.isConfirmable),
    });
    if (changes) {
      const save = `Save ${counted(changes, "change")}`;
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
      const { warnings } = await this.#send((latest) => edited(latest, sent), sent);
      // What was typed while it was on its way is still to be saved.
      for (const [key, value] of sent) if (this.#typed.get(key) === value) this.#typed.delete(key);
      return [`Saved at ${timeOfDay(now())}.`, ...warnings].join("\n");
    });
  }

  #confirm() {
    const seen = this.#parts.all;
    this.#action.run("Not confirmed", async () => {
      const { parts, warnings } = await this.#send((all) => stillCorrect(seen, all), new Map());
      const changed = seen.filter((part) => part.isConfirmable).length - parts.length;
      const words = [`Confirmed at ${timeOfDay(now())}.`];
      if (changed) words.push(`Left as it is: ${counted(changed, "value")} that had just changed.`);
      return [...words, ...warnings].join("\n");
    });
  }

  /** Makes the update from the latest values. The broker refuses it if they change meanwhile. */
  async #send(choose, typed) {
    const { id } = this.#own;
    let refusal;
    let refused;
    for (let tries = 0; tries < TRIES; tries += 1) {
      const { stated, revision } = await get(updatablePath(id));
      if (revision === refused) break; // The conflict is of another kind.
      const parts = choose(partsOf(stated, [...this.#added]).all);
      if (!parts.length) throw new RangeError("these values have just changed; look again");
      try {
        const path = url(facilityPath(id), { if_revision: revision });
        const receipt = await send("PATCH", path, updateOf(parts, typed));
        await this.#reload();
        return { parts, warnings: receipt.warnings.map((warning) => warning.message) };
      } catch (error) {
        if (!(error instanceof Refused && error.status === 409)) throw error;
        [refusal, refused] = [error, revision];
      }
    }
    throw refusal;
  }
}
