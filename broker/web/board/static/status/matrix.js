// Facilities down; ED, triage, offload and the chosen services across, under their totals.

import { leftOut, notes, painted, title, totalFigure } from "../common/badges.js";
import * as cell from "../facility/cells.js";
import { age, now } from "../common/clock.js";
import { h } from "../common/dom.js";
import { amend } from "../common/address.js";
import { leading } from "./summary.js";
import { verdict, warningList } from "../facility/warnings.js";
import { counted, isSameCode, number, serviceName, spelt } from "../common/words.js";

const [SERVICES, MOST_SERVICES, MOST_TRIAGE, WARNINGS] = [5, 30, 6, 6];
const JUST_NOW = 60_000;

/** The services that have a column: those in the address, or else the most reported. */
export function chosenServices({ columns, service, sort = "" }, total) {
  const usual = leading(total.services, SERVICES).map(({ code }) => code);
  const codes = columns === undefined ? usual : columns.split(",").filter(Boolean).map(decoded);
  // What is filtered or sorted by is always in sight.
  for (const code of [service, sort.match(/^-?beds\.(.+)/)?.[1]]) {
    if (code && !codes.some((each) => isSameCode(each, code))) codes.unshift(code);
  }
  return codes.slice(0, MOST_SERVICES);
}

// A code may itself hold a comma.
export const columnsParameter = (codes) =>
  codes.map((code) => code.replaceAll("%", "%25").replaceAll(",", "%2C")).join();
const decoded = (code) => code.replaceAll("%2C", ",").replaceAll("%25", "%");

/** `sort` is the order that a first click asks for: the most useful end on top. */
export function columnsOf(codes, total) {
  const triage = (code) => ({
    sort: `-triage.${code}`,
    label: `Triage ${code}`,
    heading: [h("small.note", "Triage"), painted(code, spelt(code))],
    look: "count triage",
    draw: (facility) => cell.triage(facility, code),
    sum: triageTotal(total.triage?.find((each) => isSameCode(each.code, code))),
  });
  const service = (code) => {
    const sum = total.services.find((each) => isSameCode(each.code, code));
    return {
      sort: `-beds.${code}`,
      label: serviceName(code),
      look: "count",
      draw: (facility) => cell.service(facility, code),
      sum: sum && [totalFigure(sum), leftOut(sum)],
    };
  };
  const status = (facility) => {
    const { colour } = facility.status ?? {};
    return [verdict(facility), colour && colour !== "green" && painted(colour)];
  };
  return [
    { sort: "-warnings", label: "Status", look: "state", draw: status, sum: aged(total) },
    { sort: "-ed", label: "ED", look: "state", draw: cell.emergency },
    { sort: "-offload", label: "Offload", look: "state", draw: cell.offload },
    ...triageCodes(total).map(triage),
    ...codes.map(service),
    { sort: "updated", label: "Updated", look: "when", draw: (each) => age(each.last_update) },
  ];
}

/** Those that some facility reports, the most urgent first, and then any of a hospital's own. */
function triageCodes({ triage = [] }) {
  const place = (code) => [...cell.TRIAGE, code].indexOf(code);
  const codes = new Set(triage.map(({ code }) => code.toLowerCase()));
  return [...codes].sort((a, b) => place(a) - place(b)).slice(0, MOST_TRIAGE);
}

const aged = ({ overdue, stale }) => [
  overdue > 0 && h("small.apart.overdue", `${number(overdue)} overdue`),
  stale > 0 && h("small.apart.overdue", `${number(stale)} part stale`),
];

function triageTotal(sum) {
  if (!sum) return undefined;
  return [
    h("span.figure", sum.count === undefined ? "?" : number(sum.count)),
    sum.left_out > 0 && h("small.apart.unknown", `${number(sum.left_out)} left out`),
  ];
}

export const NAME = { sort: "name", label: "Facility" };
export const reversed = (sort) => (sort.startsWith("-") ? sort.slice(1) : `-${sort}`);

function heading({ sort, label, heading = label, look }, order) {
  const isChosen = [sort, reversed(sort)].some((each) => isSameCode(each, order));
  const direction = order.startsWith("-") ? "descending" : "ascending";
  const onclick = () => amend({ sort: isChosen ? reversed(order) : sort, after: undefined });
  return h(
    "th",
    { scope: "col", class: look, "aria-sort": isChosen && direction },
    h("button", { type: "button", onclick }, h("span", heading)),
  );
}

export class Matrix {
  #seen = new Map(); // For each cell on the screen, its words and when they last changed.

  /** `changed` has the ids that the events say have just changed. */
  draw(facilities, total, codes, { sort = "name", changed, withPhones } = {}) {
    const columns = columnsOf(codes, total);
    const [before, seen] = [this.#seen, new Map()];
    const dataCell = (facility, { sort, label, look, draw }) => {
      const node = h("td", { class: look, "data-heading": label }, draw(facility));
      const key = `${sort} ${facility.id}`;
      // An age grows by itself, and that is no change.
      const parts = node.querySelectorAll(".badge, .figure, .paint, b, s");
      const words = [...parts].map((part) => part.textContent).join();
      const last = before.get(key) ?? { words, at: 0 };
      seen.set(key, last.words === words ? last : { words, at: now() });
      if (now() - seen.get(key).at < JUST_NOW) {
        node.classList.add("moved");
        node.title = "Just changed";
      }
      return node;
    };
    const rows = (facility) => {
      const most = withPhones ? Infinity : WARNINGS;
      const warnings = warningList(facility, { codes, most, remarked: codes });
      return h(
        "tbody.site",
        { "data-key": facility.id, class: facility.overdue && "is-overdue" },
        h(
          "tr",
          h(
            "th",
            { scope: "row", rowspan: warnings && 2 },
            title(facility, changed?.has(facility.id) && h("span.news", "Changed")),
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
      h(
        "th",
        { scope: "row" },
        "Total",
        notes(counted(total.facilities, "facility", "facilities")),
      ),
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
    this.#seen = seen;
    return h("div.wide", { tabindex: 0, role: "group", "aria-label": "Status table" }, table);
  }
}
