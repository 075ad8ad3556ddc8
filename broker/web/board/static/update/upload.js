// Sends a spreadsheet, once the person has seen what the broker reads in it.

import { HttpError, call } from "../common/api.js";
import { dateAndTime } from "../common/clock.js";
import { Action, button } from "../common/controls.js";
import { h, table } from "../common/dom.js";
import { nameOf, plural, serviceName, text } from "../common/words.js";

const SHOWN = 100;
const TIMEOUT_MS = 60_000;

export class Upload {
  /** @type {ArrayBuffer | undefined} */
  #file;
  /** @type {Preview | undefined} */
  #preview;
  #action;

  /** @param {() => void} redraw */
  constructor(redraw) {
    this.#action = new Action(redraw);
  }

  draw() {
    const disabled = this.#action.isBusy;
    /** @type {Handler<HTMLInputElement>} */
    const onchange = ({ target }) => this.#read(target);
    return h(
      "details.panel.upload",
      { "data-key": "upload" },
      h("summary", "Upload a spreadsheet"),
      h(
        "div.padded",
        h("input", { type: "file", "aria-label": "Spreadsheet", disabled, onchange }),
        this.#action.notice(),
      ),
      this.#preview && this.#drawPreview(this.#preview, disabled),
    );
  }

  /** @type {(preview: Preview, disabled: boolean) => Content} */
  #drawPreview({ facilities, refused, warnings, is_update }, disabled) {
    /** @type {(tone: Tone) => (finding: Preview["refused"][number]) => HTMLElement} */
    const finding = (tone) => (each) =>
      h(`p.notice.${tone}`, each.facility && `${each.facility}: `, each.message);
    const all = plural(facilities.length, "facility", "facilities");
    return [
      h(
        "div.findings",
        !is_update && h("p.notice", "This is a whole report. It replaces the last one."),
        refused.slice(0, SHOWN).map(finding("bad")),
        warnings.slice(0, SHOWN).map(finding("warn")),
      ),
      table("preview", ["Facility", "States", "As of"], facilities.slice(0, SHOWN).map(row)),
      h(
        "footer",
        h("span", "Nothing is sent yet.", facilities.length > SHOWN && ` ${SHOWN} are shown.`),
        button(`Send ${all}`, () => this.#send(), {
          class: "primary",
          disabled: disabled || !facilities.length,
        }),
      ),
    ];
  }

  /** @param {HTMLInputElement} input */
  #read(input) {
    const chosen = input.files?.[0];
    if (!chosen) return;
    this.#preview = undefined;
    this.#action.run("Not read", async () => {
      try {
        // A copy, so that what is sent is what was shown, even if the file is saved again.
        this.#file = await chosen.arrayBuffer();
      } finally {
        input.value = "";
      }
      this.#preview = await call("POST", "api/reports/preview", {}, this.#options());
      return `Read ${chosen.name}. Check it below.`;
    });
  }

  #options = () => ({ body: this.#file, timeout: TIMEOUT_MS });

  #send() {
    this.#action.run("Not sent", async () => {
      const receipt = await call("POST", "api/reports", {}, this.#options()).catch(receiptOf);
      this.#preview = undefined;
      const refused = receipt.refused.map((each) => `Refused ${each.facility}: ${each.message}`);
      const stored = `Stored ${plural(receipt.accepted.length, "facility", "facilities")}.`;
      const warnings = receipt.warnings.map((each) => each.message);
      return [stored, ...[...refused, ...warnings].slice(0, SHOWN)].join("\n");
    });
  }
}

/**
 * A file that was only partly refused is answered with an error, which holds the receipt.
 * @param {unknown} error
 */
function receiptOf(error) {
  if (!(error instanceof HttpError && "accepted" in error.answer)) throw error;
  const receipt = /** @type {Receipt} */ (error.answer);
  if (!receipt.accepted.length) throw error;
  return receipt;
}

/** @type {(facility: Facility, index: number) => TableRow} */
function row(facility, index) {
  const { status, services = [], emergency_department: ed = {}, remarks } = facility;
  /** @type {(name: string, each?: Status) => string | false} */
  const working = (name, each) =>
    each?.is_ok !== undefined && `${name}: ${each.is_ok ? "OK" : "not OK"}`;
  const lines = [
    working("Facility", status),
    working("ED", ed.status),
    ed.traffic && `ED traffic: ${ed.traffic.status ?? "unknown"}`,
    (ed.triage ?? []).map(({ code, count }) => `Triage ${code}: ${count ?? "unknown"}`),
    services.map(({ code = "", beds, status }) => [
      beds && `${serviceName(code)}: ${beds.available ?? "unknown"} free`,
      working(serviceName(code), status),
    ]),
    text(remarks),
  ];
  return {
    key: index,
    cells: [
      [h("b", nameOf(facility)), h("small.note", facility.id)],
      lines.flat(2).map((line) => line && h("div", line)),
      facility.last_update ? dateAndTime(facility.last_update) : "When it is sent",
    ],
  };
}
