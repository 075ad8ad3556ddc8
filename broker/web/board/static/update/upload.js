// Sends a spreadsheet, once the person has seen what the broker reads in it.

import { call } from "../common/api.js";
import { dateAndTime } from "../common/clock.js";
import { Action, button } from "../common/controls.js";
import { h, table } from "../common/dom.js";
import { counted, nameOf, serviceName, text } from "../common/words.js";

const SHOWN = 100;
const PATIENCE = 60_000;
const post = (path, body) => call("POST", path, { body, patience: PATIENCE });

export class Upload {
  #file;
  #preview;
  #action;

  constructor(redraw) {
    this.#action = new Action(redraw);
  }

  draw() {
    const disabled = this.#action.isBusy;
    const onchange = ({ target }) => this.#look(target);
    return h(
      "details.panel.upload",
      { "data-key": "upload" },
      h("summary", "Upload a spreadsheet"),
      h(
        "div.padded",
        h("input", { type: "file", "aria-label": "Spreadsheet", disabled, onchange }),
        this.#action.notice(),
      ),
      this.#preview && this.#shown(this.#preview, disabled),
    );
  }

  #shown({ facilities, refused, warnings, is_update }, disabled) {
    const finding = (tone) => (each) =>
      h(`p.notice.${tone}`, each.facility && `${each.facility}: `, each.message);
    const all = counted(facilities.length, "facility", "facilities");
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

  #look(input) {
    const [chosen] = input.files;
    if (!chosen) return;
    this.#preview = undefined;
    this.#action.run("Not read", async () => {
      try {
        // A copy, so that what is sent is what was shown, even if the file is saved again.
        this.#file = await chosen.arrayBuffer();
      } finally {
        input.value = "";
      }
      this.#preview = await post("api/reports/preview", this.#file);
      return `Read ${chosen.name}. Check it below.`;
    });
  }

  #send() {
    this.#action.run("Not sent", async () => {
      const receipt = await post("api/reports", this.#file).catch((error) => {
        if (!error.answer?.accepted?.length) throw error;
        return error.answer;
      });
      this.#preview = undefined;
      const refused = receipt.refused.map((each) => `Refused ${each.facility}: ${each.message}`);
      const stored = `Stored ${counted(receipt.accepted.length, "facility", "facilities")}.`;
      const warnings = receipt.warnings.map((each) => each.message);
      return [stored, ...[...refused, ...warnings].slice(0, SHOWN)].join("\n");
    });
  }
}

function row(facility, index) {
  const { status, services = [], emergency_department: ed = {}, remarks } = facility;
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
      lines
        .flat(2)
        .filter(Boolean)
        .map((line) => h("div", line)),
      facility.last_update ? dateAndTime(facility.last_update) : "When it is sent",
    ],
  };
}
