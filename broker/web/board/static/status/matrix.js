// Facilities down; ED, triage, offload and the chosen services across, under their totals.

import { setParams } from "../common/address.js";
import { colourTag, facilityTitle, leftOutNotes, notes, totalFigure } from "../common/badges.js";
import { age, now } from "../common/clock.js";
import { h } from "../common/dom.js";
import { codeAsWords, isSameCode, number, plural, serviceName } from "../common/words.js";
import * as cell from "../facility/cells.js";
import { overallStatus, warningList } from "../facility/warnings.js";
import { mostReportedServices } from "./summary.js";

/**
 * @typedef {object} Column
 * @property {string} sort The order that a first click asks for, with the most useful end on top.
 * @property {string} label
 * @property {Content} [heading] Shown in place of the label.
 * @property {string} [look] The CSS class of its cells.
 * @property {(facility: FacilityStatus) => Content} draw
 * @property {Content} [sum]
 */

const DEFAULT_SERVICES = 5;
const MAX_SERVICES = 30;
const MAX_TRIAGE_CODES = 6;
const MAX_WARNINGS = 6;
const JUST_NOW_MS = 60_000;

/**
 * The services that have a column: those in the address, or else the most reported.
 * @type {(params: Params, total: Total) => string[]}
 */
export function chosenServices({ columns, service, sort = "" }, total) {
  const usual = mostReportedServices(total.services, DEFAULT_SERVICES).map(({ code }) => code);
  const codes = columns === undefined ? usual : columns.split(",").filter(Boolean).map(decoded);
  // What is filtered or sorted by is always in sight.
  for (const code of [service, sort.match(/^-?beds\.(.+)/)?.[1]]) {
    if (code && !codes.some((each) => isSameCode(each, code))) codes.unshift(code);
  }
  return codes.slice(0, MAX_SERVICES);
}

/**
 * The codes as the address holds them. A comma within a code is escaped.
 * @param {string[]} codes
 */
export const columnsParameter = (codes) =>
  codes.map((code) => code.replaceAll("%", "%25").replaceAll(",", "%2C")).join();

/** @param {string} code */
const decoded = (code) => code.replaceAll("%2C", ",").replaceAll("%25", "%");

/** @type {(codes: string[], total: Total) => Column[]} */
export function columnsOf(codes, total) {
  /** @type {(code: string) => Column} */
  const triage = (code) => ({
    sort: `-triage.${code}`,
    label: `Triage ${code}`,
    heading: [h("small.note", "Triage"), colourTag(code, codeAsWords(code))],
    look: "count triage",
    draw: (facility) => cell.triage(facility, code),
    sum: triageTotal(total.triage?.find((each) => isSameCode(each.code, code))),
  });
  /** @type {(code: string) => Column} */
  const service = (code) => {
    const sum = total.services.find((each) => isSameCode(each.code, code));
    return {
      sort: `-beds.${code}`,
      label: serviceName(code),
      look: "count",
      draw: (facility) => cell.service(facility, code),
      sum: sum && [totalFigure(sum), leftOutNotes(sum)],
    };
  };
  /** @param {FacilityStatus} facility */
  const status = (facility) => {
    const { colour } = facility.status ?? {};
    return [overallStatus(facility), colour && colour !== "green" && colourTag(colour)];
  };
  return [
    { sort: "-warnings", label: "Status", look: "state", draw: status, sum: ageNotes(total) },
    { sort: "-ed", label: "ED", look: "state", draw: cell.emergency },
    { sort: "-offload", label: "Offload", look: "state", draw: cell.offload },
    ...triageCodes(total).map(triage),
    ...codes.map(service),
    { sort: "updated", label: "Updated", look: "when", draw: (each) => age(each.last_update) },
  ];
}

/**
 * The triage codes that are reported: the standard colours by urgency, and then any others.
 * @param {Total} total
 */
function triageCodes({ triage = [] }) {
  /** @param {string} code */
  const place = (code) => [...cell.TRIAGE_COLOURS, code].indexOf(code);
  const codes = new Set(triage.map(({ code }) => code.toLowerCase()));
  return [...codes].sort((a, b) => place(a) - place(b)).slice(0, MAX_TRIAGE_CODES);
}

/** @param {Total} total */
const ageNotes = ({ overdue, stale = 0 }) => [
  overdue > 0 && h("small.apart.overdue", `${number(overdue)} overdue`),
  stale > 0 && h("small.apart.overdue", `${number(stale)} part stale`),
];

/** @param {NonNullable<Total["triage"]>[number] | undefined} sum */
function triageTotal(sum) {
  if (!sum) return undefined;
  return [
    h("span.figure", sum.count === undefined ? "?" : number(sum.count)),
    sum.left_out > 0 && h("small.apart.unknown", `${number(sum.left_out)} left out`),
  ];
}

export const NAME = { sort: "name", label: "Facility" };

/** @param {string} sort */
export const reversed = (sort) => (sort.startsWith("-") ? sort.slice(1) : `-${sort}`);

/** @type {(column: Omit<Column, "draw">, order: string) => HTMLElement} */
function heading({ sort, label, heading = label, look }, order) {
  const isChosen = [sort, reversed(sort)].some((each) => isSameCode(each, order));
  const direction = order.startsWith("-") ? "descending" : "ascending";
  const onclick = () => setParams({ sort: isChosen ? reversed(order) : sort, after: undefined });
  return h(
    "th",
    { scope: "col", class: look, "aria-sort": isChosen && direction },
    h("button", { type: "button", onclick }, h("span", heading)),
  );
}

export class Matrix {
  /**
   * For each cell on the screen, its words and when they last changed.
   * @type {Map<string, { words: string, at: number }>}
   */
  #seen = new Map();

  /**
   * @param {FacilityStatus[]} facilities
   * @param {Total} total
   * @param {string[]} codes The services that have a column.
   * @param {object} options
   * @param {string} [options.sort]
   * @param {Set<string>} [options.changed] The ids of the facilities that have just changed.
   * @param {boolean} [options.withPhones]
   */
  draw(facilities, total, codes, { sort = "name", changed, withPhones } = {}) {
    const columns = columnsOf(codes, total);
    const before = this.#seen;
    this.#seen = new Map();
    /** @type {(facility: FacilityStatus, column: Column) => HTMLElement} */
    const dataCell = (facility, { sort, label, look, draw }) => {
      const node = h("td", { class: look, "data-heading": label }, draw(facility));
      const key = `${sort} ${facility.id}`;
      // Ages are left out of the comparison, because they grow by themselves.
      const parts = node.querySelectorAll(".badge, .figure, .paint, b, s");
      const words = [...parts].map((part) => part.textContent).join();
      const last = before.get(key) ?? { words, at: 0 };
      const at = last.words === words ? last.at : now();
      this.#seen.set(key, { words, at });
      if (now() - at < JUST_NOW_MS) {
        node.classList.add("moved");
        node.title = "Just changed";
      }
      return node;
    };
    /** @param {FacilityStatus} facility */
    const rows = (facility) => {
      const most = withPhones ? Infinity : MAX_WARNINGS;
      const warnings = warningList(facility, { codes, most, remarked: codes });
      return h(
        "tbody.site",
        { "data-key": facility.id, class: facility.overdue && "is-overdue" },
        h(
          "tr",
          h(
            "th",
            { scope: "row", rowspan: warnings && 2 },
            facilityTitle(facility, changed?.has(facility.id) && h("span.news", "Changed")),
            withPhones && cell.phones(facility, 1),
          ),
          columns.map((column) => dataCell(facility, column)),
        ),
        warnings && h("tr.told", h("td", { colspan: columns.length }, warnings)),
      );
    };
    const sums = h(
      "tr.sum",
      { "data-key": "total" },
      h("th", { scope: "row" }, "Total", notes(plural(total.facilities, "facility", "facilities"))),
      columns.map(({ sum, label, look }) => h("td", { class: look, "data-heading": label }, sum)),
    );
    const table = h(
      "table.facilities",
      h(
        "thead",
        h(
          "tr",
          [NAME, ...columns].map((column) => heading(column, sort)),
        ),
      ),
      h("tbody", sums),
      facilities.map(rows),
    );
    return h("div.wide", { tabindex: 0, role: "group", "aria-label": "Status table" }, table);
  }
}
