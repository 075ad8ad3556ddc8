// The board's controls. Each only changes the address, and shows what the address says.

import { link, setParams } from "../common/address.js";
import { ED_STATES } from "../common/badges.js";
import { field, h, patch, setOptions } from "../common/dom.js";
import { isSameCode, serviceOptions } from "../common/words.js";
import { TRAUMA } from "../facility/cells.js";
import { NAME, columnsOf, columnsParameter } from "./matrix.js";

const ED_OPTIONS = [
  ["", "Any"],
  ...Object.entries(ED_STATES).map(([state, [, word]]) => [state, word]),
];
// These parameters are about the view. The others are filters, and go to the API as they are.
const VIEW = ["after", "sort", "columns", "wall", "sound"];

/** @param {Params} params */
export const filtersOf = (params) =>
  Object.fromEntries(Object.entries(params).filter(([name]) => !VIEW.includes(name)));

/** @type {(params: Params) => Area} */
export const areaOf = ({ state, county, region }) => ({ state, county, region });

export class Filters {
  constructor() {
    /** @type {(name: string) => Handler<HTMLInputElement | HTMLSelectElement>} */
    const filter =
      (name) =>
      ({ target }) => {
        const isCheckbox = target instanceof HTMLInputElement && target.type === "checkbox";
        const value = isCheckbox ? target.checked && 1 : target.value;
        setParams({ [name]: value || undefined, after: undefined });
      };
    this.words = h("input", { type: "search", placeholder: "Name, city", oninput: filter("q") });
    this.free = h("input", { type: "checkbox", onchange: filter("free") });
    this.region = h("select", { onchange: filter("region") });
    this.service = h("select", { onchange: filter("service") });
    this.ed = h("select", { onchange: filter("ed") });
    this.sort = h("select", { onchange: filter("sort") });
    this.regionField = field("Region", this.region);
    this.regionField.hidden = true;
    this.checkboxes = h("div.ticks");
    this.links = h("div.choices.views");
    this.node = h(
      "div.filters",
      { role: "search" },
      [field("Search", this.words), this.regionField, field("Service", this.service)],
      [field("ED", this.ed), h("div.order", field("Order", this.sort))],
      h("label.check", this.free, "Free bed"),
      h("details.menu", h("summary.button", "Columns"), this.checkboxes),
      this.links,
    );
  }

  /** @type {(params: Params, total: Total, codes: string[]) => void} */
  show(params, total, codes) {
    if (document.activeElement !== this.words) this.words.value = params.q ?? "";
    setOptions(this.service, serviceOptions(total, params.service, "Any"), params.service ?? "");
    setOptions(this.ed, ED_OPTIONS, params.ed ?? "");
    this.free.checked = Boolean(params.free);
    const orders = [NAME, ...columnsOf(codes, total)].map(({ sort, label }) => [sort, label]);
    setOptions(this.sort, orders, params.sort ?? "name");
    /** @param {string} code */
    const isShown = (code) => codes.some((each) => isSameCode(each, code));
    /** @param {string[]} option */
    const checkbox = ([code, name]) => {
      const others = codes.filter((each) => !isSameCode(each, code));
      /** @type {Handler<HTMLInputElement>} */
      const onchange = ({ target }) => {
        const isSortedBy = isSameCode(params.sort?.replace(/^-/, ""), `beds.${code}`);
        const columns = columnsParameter(target.checked ? [...others, code] : others);
        setParams(isSortedBy ? { columns, sort: undefined, after: undefined } : { columns });
      };
      const box = h("input", { type: "checkbox", name: code, onchange });
      return h("label.check", { "data-key": code }, box, name);
    };
    patch(this.checkboxes, serviceOptions(total, TRAUMA).slice(1).map(checkbox));
    for (const box of this.checkboxes.querySelectorAll("input")) box.checked = isShown(box.name);
    const kept = { ...params, after: undefined };
    patch(
      this.links,
      h("a.button", { href: link("", { ...kept, wall: 1 }) }, "Wall"),
      h("a.button", { href: link("sheet", kept) }, "Sheet"),
    );
  }

  /** @type {(names: string[], chosen?: string) => void} */
  showRegions(names, chosen = "") {
    const all = [...new Set([...names, chosen])].filter(Boolean).sort();
    this.regionField.hidden = !all.length;
    setOptions(this.region, [["", "All"], ...all.map((name) => [name, name])], chosen);
  }
}
