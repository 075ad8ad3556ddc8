// The matrix, a page at a time. On a wall a page is what fits the screen, and it turns by itself.

import { setParams } from "../common/address.js";
import { button } from "../common/controls.js";
import { empty, h, patch } from "../common/dom.js";
import { number, plural } from "../common/words.js";
import { Matrix } from "./matrix.js";

export const PAGE_SIZE = 50;
const WALL_PAGE_MS = 15_000;

export class Listing {
  node = h("section.panel.listing", { "aria-label": "Facilities" });
  #matrix = new Matrix();
  /**
   * For the cursor of each page, the cursor of the page before it.
   * @type {Map<string | undefined, string | undefined>}
   */
  #before = new Map();
  /** @type {{ page: FacilityPage, total: Total, codes: string[], params: Params } | undefined} */
  #shown;
  #first = 0; // On a wall, the first row on the screen, and how many fit from there.
  #fitting = 0;
  #isPaused = false;
  #timer = setInterval(() => this.#turnWall(), WALL_PAGE_MS);
  #onResize = () => this.#shown?.params.wall && this.draw();
  /**
   * The ids of the facilities that have just changed.
   * @type {Set<string>}
   */
  changed = new Set();

  constructor() {
    addEventListener("resize", this.#onResize);
  }

  /** @type {(page: FacilityPage, total: Total, codes: string[], params: Params) => void} */
  show(page, total, codes, params) {
    if (params.after !== this.#shown?.params.after || !params.wall) this.#first = 0;
    if (this.#first >= page.facilities.length) this.#first = 0;
    if (page.next) this.#before.set(page.next, params.after);
    this.#shown = { page, total, codes, params };
    this.draw();
  }

  draw() {
    if (!this.#shown) return;
    const { page, total, codes, params } = this.#shown;
    const facilities = page.facilities.slice(this.#first);
    const options = { sort: params.sort, changed: this.changed };
    const table = facilities.length
      ? this.#matrix.draw(facilities, total, codes, options)
      : empty("No facility to show.");
    patch(this.node, table, h("footer", this.#footer(page, params, facilities.length)));
    const footer = this.node.lastChild;
    if (!params.wall || !(footer instanceof HTMLElement)) return;
    this.#fitting = this.#hideWhatOverflows(footer);
    patch(footer, this.#footer(page, params, this.#fitting));
  }

  close() {
    clearInterval(this.#timer);
    removeEventListener("resize", this.#onResize);
  }

  /** @type {(page: FacilityPage, params: Params, rows: number) => Content} */
  #footer(page, params, rows) {
    const all = plural(page.total, "facility", "facilities");
    const count = h("span", rows < page.total ? `${number(rows)} of ${all}` : all);
    if (params.wall) {
      const pause = () => {
        this.#isPaused = !this.#isPaused;
        this.draw();
      };
      if (rows < page.total) count.append(this.#isPaused ? ". Paused" : ". The rest follow");
      return [
        count,
        rows < page.total && button(this.#isPaused ? "Resume" : "Pause", pause),
        button("Leave wall mode", () => setParams({ wall: undefined, after: undefined })),
      ];
    }
    /** @type {(label: string, enabled: unknown, after?: string) => HTMLElement} */
    const turn = (label, enabled, after) =>
      button(label, () => this.#turn(after), { disabled: !enabled });
    return [
      count,
      Boolean(params.after || page.next) && [
        turn("Previous", params.after, this.#before.get(params.after)),
        turn("Next", page.next, page.next),
      ],
    ];
  }

  /**
   * Returns the number of rows that are left, which is at least one.
   * @param {HTMLElement} footer
   */
  #hideWhatOverflows(footer) {
    const rows = [...this.node.querySelectorAll("tbody.site")];
    const floor = innerHeight - 1.4 * footer.offsetHeight - scrollY;
    const over = rows.findIndex((row) => row.getBoundingClientRect().bottom > floor);
    const fitting = over < 0 ? rows.length : Math.max(over, 1);
    for (const row of rows.slice(fitting)) row.toggleAttribute("hidden", true);
    return fitting;
  }

  #turnWall() {
    if (!this.#shown?.params.wall || this.#isPaused) return;
    const { page, params } = this.#shown;
    if (this.#first + this.#fitting < page.facilities.length) this.#first += this.#fitting;
    else if (page.next || params.after) return this.#turn(page.next);
    else this.#first = 0;
    this.draw();
  }

  /** @param {string | undefined} after */
  #turn(after) {
    setParams({ after });
    scrollTo(0, 0);
  }
}
