// The board's controls. Each only changes the address, and shows what the address says.

import { link, setParams } from "../common/address.js";
import { h, patch, setOptions } from "../common/dom.js";
import { isSameCode, serviceOptions } from "../common/words.js";
import { TRAUMA } from "../facility/cells.js";
import { columnsParameter } from "./address.js";

export class Filters {
  #words = h("input", {
    type: "search",
    placeholder: "Name or city",
    "aria-label": "Search",
    maxlength: 200,
    oninput: ({ target }) => setParams({ q: target.value || undefined, after: undefined }),
  });
  #region = h("select", {
    "aria-label": "Region",
    hidden: true,
    onchange: ({ target }) =>
      setParams({ region: target.value || undefined, no_region: undefined, after: undefined }),
  });
  #checkboxes = h("div.ticks");
  #menu = h(
    "details.menu",
    { onkeydown: ({ key }) => key === "Escape" && this.#closeMenu() },
    h("summary.button", "Columns"),
    this.#checkboxes,
  );
  #links = h("div.choices.views");
  node = h("div.tools", { role: "search" }, this.#words, this.#region, this.#menu, this.#links);

  /** @type {(params: Params, view: BoardView, codes: string[], isOld: boolean) => void} */
  show(params, { total, regions }, codes, isOld) {
    this.#words.disabled = this.#region.disabled = isOld; // Only the broker can search.
    if (document.activeElement !== this.#words) this.#words.value = params.q ?? "";
    const names = [...new Set([...regions, params.region ?? ""])].filter(Boolean).sort();
    this.#region.hidden = !names.length;
    const options = [["", "All regions"], ...names.map((name) => [name, name])];
    setOptions(this.#region, options, params.region ?? "");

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
    patch(this.#checkboxes, serviceOptions(total, TRAUMA).slice(1).map(checkbox));
    for (const box of this.#checkboxes.querySelectorAll("input")) {
      box.checked = codes.some((each) => isSameCode(each, box.name));
    }
    const kept = { ...params, after: undefined };
    patch(
      this.#links,
      h("a.button.to-wall", { href: link("", { ...kept, wall: 1 }) }, "Wall"),
      h("a.button", { href: link("sheet", kept) }, "Sheet"),
    );
  }

  #closeMenu() {
    this.#menu.open = false;
    this.#menu.querySelector("summary")?.focus();
  }
}
