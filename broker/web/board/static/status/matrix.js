// Facilities down; the answer for ambulances, notes, offload, triage and free beds across.
// A row is one line, and opens for the rest.

import { facilityLink, setParams } from "../common/address.js";
import { ambulanceBadge } from "../common/badges.js";
import { age } from "../common/clock.js";
import { h } from "../common/dom.js";
import { isSameCode, nameOf, number, placeOf, serviceName } from "../common/words.js";
import * as cell from "../facility/cells.js";
import { warningLine, warningList } from "../facility/warnings.js";
import { DEFAULT_SORT } from "./view.js";

/**
 * @typedef {object} Column
 * @property {string} [sort] The order that a first click asks for, with the most useful end on top.
 * @property {string} label
 * @property {Content} [heading] Shown in place of the label.
 * @property {string} look The CSS class of its cells.
 * @property {(facility: FacilityStatus) => Content} draw
 * @property {Content} [sum]
 */

/**
 * @typedef {object} Options
 * @property {"desk" | "wall" | "paper"} medium
 * @property {number} [room] How many characters fit in the column of notes.
 * @property {string} [sort]
 * @property {boolean} [isOld] The broker is down, and this is the last known status.
 * @property {Set<string>} [opened] The ids of the rows that are open.
 * @property {(id: string) => void} [onToggle]
 */

const MAX_TRIAGE_CODES = 6;
const LEFT_OUT = "* Without old, closed or missing counts";

/**
 * The columns of counts: the triage colours that are reported, and then these services.
 * @type {(codes: string[], total: Pick<Total, "services" | "triage">) => Column[]}
 */
export function countColumns(codes, { services, triage = [] }) {
  /** @param {string} code */
  const urgency = (code) => [...cell.TRIAGE_NAMES.keys(), code].indexOf(code);
  const colours = [...new Set(triage.map(({ code }) => code.toLowerCase()))];
  colours.sort((a, b) => urgency(a) - urgency(b));
  /** @type {(code: string) => Column} */
  const ofTriage = (code) => {
    const sum = triage.find((each) => isSameCode(each.code, code));
    return {
      sort: `-triage.${code}`,
      label: `Triage ${code}`,
      heading: [h("small.note", "Triage"), code],
      look: "count",
      draw: (facility) => cell.triage(facility, code),
      sum: sum && sumOf(sum.count, sum.left_out),
    };
  };
  /** @type {(code: string) => Column} */
  const ofService = (code) => {
    const sum = services.find((each) => isSameCode(each.code, code));
    return {
      sort: `-beds.${code}`,
      label: serviceName(code),
      look: "count",
      draw: (facility) => cell.briefService(facility, code),
      sum: sum && sumOf(sum.free, sum.overdue + sum.not_ok + sum.unknown),
    };
  };
  return [...colours.slice(0, MAX_TRIAGE_CODES).map(ofTriage), ...codes.map(ofService)];
}

/** @type {(count: number | undefined, leftOut: number) => Content} */
function sumOf(count, leftOut) {
  if (count === undefined) return "?";
  return [number(count), leftOut > 0 && h("sup", { title: `${number(leftOut)} left out` }, "*")];
}

/** @param {string} sort */
const reversed = (sort) => (sort.startsWith("-") ? sort.slice(1) : `-${sort}`);

/** @type {(column: Omit<Column, "draw">, options: Options) => HTMLElement} */
function heading({ sort, label, heading = label, look }, options) {
  const { sort: order = DEFAULT_SORT, medium, isOld } = options;
  if (!sort || isOld || medium !== "desk") return h("th", { scope: "col", class: look }, heading);
  const isChosen = [sort, reversed(sort)].some((each) => isSameCode(each, order));
  const direction = order.startsWith("-") ? "descending" : "ascending";
  const onclick = () => setParams({ sort: isChosen ? reversed(order) : sort, after: undefined });
  return h(
    "th",
    { scope: "col", class: look, "aria-sort": isChosen && direction },
    h("button", { type: "button", onclick }, h("span", heading)),
  );
}

/** @type {(facility: FacilityStatus, hasNamesake: boolean, options: Options) => Content} */
function title(facility, hasNamesake, { medium, opened, onToggle }) {
  const { id } = facility;
  const place = hasNamesake && h("small.place", placeOf(facility) || id);
  if (medium === "paper") return [h("b.name", nameOf(facility)), place, cell.phones(facility, 1)];
  return h(
    "div",
    medium === "desk" &&
      h("button.opener", {
        type: "button",
        "aria-label": `More of ${nameOf(facility)}`,
        "aria-expanded": String(Boolean(opened?.has(id))),
        onclick: () => onToggle?.(id),
      }),
    h("a.name", { href: facilityLink(id) }, nameOf(facility)),
    place,
  );
}

/** @param {FacilityStatus} facility */
function details(facility) {
  const codes = facility.availability.map(({ code }) => code);
  return h(
    "div",
    h("div.whom", cell.phones(facility, 2), h("small.note", placeOf(facility))),
    warningList(facility, { codes, remarked: codes }),
    h("div.facts", cell.departmentFacts(facility), cell.serviceFacts(facility)),
  );
}

/**
 * `codes` are the services that have a column among `counts`.
 * @param {FacilityStatus[]} facilities
 * @param {Column[]} counts
 * @param {string[]} codes
 * @param {Options} options
 */
export function matrix(facilities, counts, codes, options) {
  const { medium, room = Infinity, isOld, opened, onToggle } = options;
  const byName = Map.groupBy(facilities, nameOf);
  const isAnyLeftOut = counts.some(({ sum }) => Array.isArray(sum) && sum[1]);
  /** @type {Column[]} */
  const columns = [
    {
      sort: DEFAULT_SORT,
      label: "Ambulances",
      look: "answer",
      draw: ({ ambulances }) => ambulanceBadge(ambulances, isOld),
    },
    {
      sort: "-warnings",
      label: "Notes",
      look: "notes",
      draw: (facility) => warningLine(facility, { codes, medium, room }),
      sum: isAnyLeftOut && LEFT_OUT,
    },
    { sort: "-offload", label: "Offload", look: "wait", draw: cell.briefOffload },
    ...counts,
    { sort: "updated", label: "Updated", look: "when", draw: (each) => age(each.last_update) },
  ];
  /** @param {FacilityStatus} facility */
  const rows = (facility) => {
    /** @type {Handler<HTMLElement>} */
    const onclick = ({ target }) => {
      if (!target.closest("a, button")) onToggle?.(facility.id);
    };
    return h(
      "tbody.site",
      { "data-key": facility.id, class: facility.overdue && "is-overdue" },
      h(
        "tr",
        medium === "desk" ? { onclick } : {},
        h(
          "th",
          { scope: "row" },
          title(facility, byName.get(nameOf(facility))?.length !== 1, options),
        ),
        columns.map(({ look, label, draw }) =>
          h("td", { class: look, "data-heading": label }, draw(facility)),
        ),
      ),
      medium === "desk" &&
        opened?.has(facility.id) &&
        h("tr.details", h("td", { colspan: columns.length + 1 }, details(facility))),
    );
  };
  const all = [{ sort: "name", label: "Facility", look: "who" }, ...columns];
  const headings = all.map((column) => heading(column, options));
  const sums = h(
    "tr.sum",
    { "data-key": "total" },
    h("th", { scope: "row" }, "Total free"),
    columns.map(({ sum, label, look }) => h("td", { class: look, "data-heading": label }, sum)),
  );
  return h(
    "table.facilities",
    h("thead", h("tr", headings)),
    h("tbody", counts.length > 0 && sums),
    facilities.map(rows),
  );
}
