// What the admin's pages share: their data, their forms, and a secret that is shown once.

import { link } from "../common/address.js";
import { age } from "../common/clock.js";
import { choice, readOnlyNotice, textBox } from "../common/controls.js";
import { field, h, patch } from "../common/dom.js";
import { number } from "../common/words.js";
import { Writes } from "../common/write.js";

// The router asks for a load at every change of status, which says nothing of accounts.
const FRESH_FOR_MS = 3000;
export const SHOWN = 200;

/**
 * A page that fetches its data and draws all of itself from that.
 * @template Data
 */
export class AdminPage {
  node = h("div.admin");
  reloadsOnHeartbeat = true;
  writes = new Writes(() => this.draw());
  /** @type {Params} */
  params = {};
  /** @type {Data | undefined} */
  #data;
  #fetched = { subject: "", at: 0, turn: 0 };
  #parts;
  /**
   * The newest address, which may not be drawn yet.
   * @type {Params}
   */
  #wanted = {};

  /**
   * `subject` names what the address shows. When it changes, `onOpen` forgets the last one's edits.
   * @param {Session} session
   * @param {{
   *   fetch: (params: Params, signal?: AbortSignal) => Promise<Data>,
   *   draw: (data: Data) => Content,
   *   subject?: (params: Params) => string | undefined,
   *   onOpen?: (data: Data) => void,
   * }} parts
   */
  constructor(session, parts) {
    this.session = session;
    this.#parts = parts;
  }

  /** @type {(params: Params, signal?: AbortSignal) => Promise<void>} */
  async load(params, signal) {
    this.#wanted = params;
    const subject = this.#parts.subject?.(params) ?? "";
    const isNew = !this.#data || subject !== this.#fetched.subject;
    if (isNew || Date.now() - this.#fetched.at > FRESH_FOR_MS) {
      const turn = ++this.#fetched.turn;
      const data = await this.#parts.fetch(params, signal);
      if (turn !== this.#fetched.turn) return; // A later fetch has begun, and may know of a write.
      [this.#data, this.#fetched] = [data, { subject, at: Date.now(), turn }];
      this.params = params;
      if (isNew) {
        this.writes.clear();
        this.#parts.onOpen?.(data);
      }
    }
    this.params = params;
    this.draw();
  }

  /** After a write. If this fails, the write still succeeded, and the router tries again. */
  async reload() {
    this.#fetched.at = 0;
    await this.load(this.#wanted).catch(() => undefined);
  }

  draw() {
    if (!this.#data) return;
    patch(this.node, h("div", readOnlyNotice(this.session)), this.#parts.draw(this.#data));
  }
}

/**
 * A form's values. Only those that were edited are sent, so two people undo nothing of each other's.
 * @template {Record<string, string | string[]>} Values
 */
export class Draft {
  /** @type {Partial<Values>} */
  #edits = {};
  #onEdit;

  /**
   * @param {Values} stored
   * @param {() => void} onEdit
   */
  constructor(stored, onEdit) {
    this.stored = stored;
    this.#onEdit = onEdit;
  }

  /** @returns {Values} */
  get values() {
    return { ...this.stored, ...this.#edits };
  }

  /** @returns {Partial<Values>} */
  get changes() {
    const changed = Object.entries(this.#edits).filter(
      ([name, value]) => JSON.stringify(value) !== JSON.stringify(this.stored[name]),
    );
    return /** @type {Partial<Values>} */ (Object.fromEntries(changed));
  }

  /** @param {Partial<Values>} edits */
  set(edits) {
    Object.assign(this.#edits, edits);
    this.#onEdit();
  }

  /**
   * Forgets the edits that were saved, or without those, all. Any that were typed since then stay.
   * @param {Partial<Values>} saved
   */
  clear(saved = this.#edits) {
    for (const name in saved) if (this.#edits[name] === saved[name]) delete this.#edits[name];
  }

  /** @type {(name: keyof Values, label: string, more?: Attributes<HTMLInputElement>, hint?: Content) => Content} */
  text(name, label, more = {}, hint = "") {
    const onType = (/** @type {string} */ value) => this.#setOne(name, value);
    const box = textBox(String(this.values[name]), onType, { maxlength: 200, ...more });
    return h("div", field(label, box), hint && h("small.note", hint));
  }

  /**
   * A list takes several of the options, and a text takes one.
   * @type {(name: keyof Values, label: string, options: Choice[], hint?: Content) => Content}
   */
  choice(name, label, options, hint = "") {
    /** @type {string | string[]} */
    const chosen = this.values[name];
    const onChoose = (/** @type {string} */ value) =>
      this.#setOne(name, Array.isArray(chosen) ? toggled(chosen, value) : value);
    return step(label, choice(label, options, chosen, onChoose), hint && h("small.note", hint));
  }

  /** @type {(name: keyof Values, value: string | string[]) => void} */
  #setOne(name, value) {
    this.set(/** @type {Partial<Values>} */ ({ [name]: value }));
  }
}

/** @type {(list: string[], value: string) => string[]} */
export const toggled = (list, value) =>
  list.includes(value) ? list.filter((each) => each !== value) : [...list, value].sort();

/**
 * The items of a box in which semicolons part them.
 * @param {string} text
 */
export const listed = (text) =>
  text
    .split(/[;,]/)
    .map((each) => each.trim())
    .filter(Boolean);

/** @type {(label: string, ...content: Content[]) => HTMLElement} */
export const step = (label, ...content) => h("div.step", h("span.label", label), content);

/** @type {(onSubmit: () => unknown, ...content: Content[]) => HTMLElement} */
export function form(onSubmit, ...content) {
  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    onSubmit();
  }
  return h("form.stack.padded", { onsubmit }, content);
}

/** @type {(parent: string, path: string, title: Content, ...controls: Content[]) => HTMLElement} */
export const heading = (parent, path, title, ...controls) =>
  h("div.bar", h("div.crumbs", h("a", { href: link(path) }, parent), h("h1", title)), controls);

/**
 * One thing that can be done, with its outcome under it.
 * @type {(control: Content, explanation: Content, outcome: Content) => HTMLElement}
 */
export const action = (control, explanation, outcome) =>
  h("div.action", h("div.actions", control), h("small.note", explanation), outcome);

/**
 * A button that asks for a file. The file is read at once, as it may be saved again meanwhile.
 * @type {(words: string, onFile: (content: Blob, name: string) => unknown, isBusy?: boolean) => HTMLElement}
 */
export function fileButton(words, onFile, isBusy = false) {
  /** @param {{ target: HTMLInputElement }} event */
  async function onchange({ target }) {
    const file = target.files?.[0];
    if (!file) return;
    const content = await file.arrayBuffer().catch(() => undefined);
    target.value = ""; // So that the same file can be chosen again, once it is corrected.
    onFile(content ? new Blob([content]) : file, file.name);
  }
  const input = h("input.unseen", { type: "file", onchange });
  return h("label.button", { "aria-busy": isBusy && "true" }, words, input);
}

/** @type {(name: string, rows: string[][]) => void} */
export function downloadCsv(name, rows) {
  // A spreadsheet would run a name that begins as a formula does.
  const cell = (/** @type {string} */ text) =>
    `"${text.replace(/^[=+\-@\t\r]/, "'$&").replaceAll('"', '""')}"`;
  const text = rows.map((row) => `${row.map(cell).join(",")}\r\n`).join("");
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  h("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @type {(label: string, secret: string, explanation: Content) => HTMLElement} */
export function secretBox(label, secret, explanation) {
  /** @param {{ target: HTMLElement }} event */
  async function copy({ target }) {
    target.parentElement?.querySelector("input")?.select();
    // The clipboard's own interface is missing on a page that is not served over HTTPS.
    const isCopied = await navigator.clipboard?.writeText(secret).then(
      () => true,
      () => false,
    );
    if (isCopied || document.execCommand("copy")) target.textContent = "Copied";
  }
  const box = h("input", { value: secret, readonly: true, "aria-label": label });
  return h(
    "div.secret",
    { "data-key": secret.slice(-8) },
    h("b", label),
    h("div.actions", box, h("button", { type: "button", onclick: copy }, "Copy")),
    h("p", explanation),
  );
}

export function focusSecret() {
  const box = document.querySelector(".secret input");
  if (!(box instanceof HTMLInputElement)) return;
  box.select();
  box.scrollIntoView({ block: "center" });
}

/** @param {string | null | undefined} moment */
export const ageOrNever = (moment) => (moment ? age(moment) : h("span.none", "Never"));

/** @type {(query: string, ...texts: string[]) => boolean} */
export const matches = (query, ...texts) =>
  texts.join(" ").toLowerCase().includes(query.trim().toLowerCase());

/** @type {(value: string, onType: (value: string) => void) => HTMLElement} */
export const searchBox = (value, onType) =>
  field("Find", textBox(value, onType, { type: "search", maxlength: 200 }));

/** @param {number} count */
export const cutShort = (count) =>
  count > SHOWN && h("footer", `${SHOWN} of ${number(count)} are shown. Use Find for the rest.`);
