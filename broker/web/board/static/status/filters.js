// The board's controls. Each only changes the address, and shows what the address says.

import { ED } from "../common/badges.js";
import { TRAUMA } from "../facility/cells.js";
import { field, h, patch, setOptions } from "../common/dom.js";
import { NAME, columnsOf, columnsParameter } from "./matrix.js";
import { amend, link } from "../common/address.js";
import { isSameCode, serviceOptions } from "../common/words.js";

const ED_OPTIONS = [["", "Any"], ...Object.entries(ED).map(([state, [, word]]) => [state, word])];
// The rest of the address says which facilities are wanted, and goes to the API as it is.
const VIEW = ["after", "sort", "columns", "wall", "sound"];

export const wantedBy = (params) =>
  Object.fromEntries(Object.entries(params).filter(([name]) => !VIEW.includes(name)));

export const areaOf = ({ state, county, region }) => ({ state, county, region });

export class Filters {
  constructor() {
    const filter =
      (name) =>
      ({ target }) => {
        const value = target.type === "checkbox" ? target.checked && 1 : target.value;
        amend({ [name]: value || undefined, after: undefined });
      };
    this.words = h("input", { type: "search", placeholder: "Name, city", oninput: filter("q") });
    this.free = h("input", { type: "checkbox", onchange: filter("free") });
    for (const name of ["region", "service", "ed", "sort"]) {
      this[name] = h("select", { onchange: filter(name) });
    }
    this.regionField = field("Region", this.region);
    this.regionField.hidden = true;
    [this.ticks, this.links] = [h("div.ticks"), h("div.choices.views")];
    this.node = h(
      "div.filters",
      { role: "search" },
      [field("Search", this.words), this.regionField, field("Service", this.service)],
      [field("ED", this.ed), h("div.order", field("Order", this.sort))],
      h("label.check", this.free, "Free bed"),
      h("details.menu", h("summary.button", "Columns"), this.ticks),
      this.links,
    );
  }

  show(params, total, codes) {
    if (document.activeElement !== this.words) this.words.value = params.q ?? "";
    setOptions(this.service, serviceOptions(total, params.service, "Any"), params.service ?? "");
    setOptions(this.ed, ED_OPTIONS, params.ed ?? "");
    this.free.checked = Boolean(params.free);
    const orders = [NAME, ...columnsOf(codes, total)].map(({ sort, label }) => [sort, label]);
    setOptions(this.sort, orders, params.sort ?? "name");
    const isShown = (code) => codes.some((each) => isSameCode(each, code));
    const tick = ([code, name]) => {
      const others = codes.filter((each) => !isSameCode(each, code));
      const onchange = ({ target }) => {
        const isSortedBy = isSameCode(params.sort?.replace(/^-/, ""), `beds.${code}`);
        const columns = columnsParameter(target.checked ? [...others, code] : others);
        amend(isSortedBy ? { columns, sort: undefined, after: undefined } : { columns });
      };
      const box = h("input", { type: "checkbox", onchange });
      return h("label.check", { "data-key": code }, box, name);
    };
    patch(this.ticks, serviceOptions(total, TRAUMA).slice(1).map(tick));
    for (const label of this.ticks.children) label.control.checked = isShown(label.dataset.key);
    const kept = { ...params, after: undefined };
    patch(
      this.links,
      h("a.button", { href: link("", { ...kept, wall: 1 }) }, "Wall"),
      h("a.button", { href: link("sheet", kept) }, "Sheet"),
    );
  }

  showRegions(names, chosen = "") {
    const all = [...new Set([...names, chosen])].filter(Boolean).sort();
    this.regionField.hidden = !all.length;
    setOptions(this.region, [["", "All"], ...all.map((name) => [name, name])], chosen);
  }
}
