// The matrix, a page at a time. On a wall a page is what fits the screen, and it turns by itself.

import { setParams } from "../common/address.js";
import { button } from "../common/controls.js";
import { empty, h, patch } from "../common/dom.js";
import { number, plural } from "../common/words.js";
import { countColumns, matrix } from "./matrix.js";

const WALL_PAGE_MS = 15_000;
const SCREENFUL = 35;
const LETTER_WIDTH = 0.52; // In em of the table, a little more than the average in a note.
// In rem, as board.css has them on a wall: a column of counts, and all the others together.
const [COUNT_WIDTH, OTHER_WIDTHS] = [4.9, 42];

/**
 * @typedef {object} Shown
 * @property {FacilityPage} page
 * @property {Pick<Total, "services" | "triage">} sums
 * @property {string[]} codes The services that have a column.
 * @property {Params} params
 * @property {boolean} [isOld]
 */

export class Listing {
  node = h("section.panel.listing", { "aria-label": "Facilities" });
  /**
   * For the cursor of each page, the cursor of the page before it.
   * @type {Map<string | undefined, string | undefined>}
   */
  #before = new Map();
  /** @type {Shown | undefined} */
  #shown;
  /** @type {Set<string>} */
  #opened = new Set();
  #first = 0; // On a wall, the first row on the screen, and how many fit from there.
  #fitting = 0;
  #room = 50; // How many characters fit in the column of notes.
  #mostRows = SCREENFUL; // The first drawing is only of what can be seen, so that it is quick.
  #isPaused = false;
  #timer = setInterval(() => this.#turnWall(), WALL_PAGE_MS);
  #onResize = () => this.#draw();

  constructor() {
    addEventListener("resize", this.#onResize);
  }

  /** @param {Shown} shown */
  show(shown) {
    const { page, params } = shown;
    if (params.after !== this.#shown?.params.after || !params.wall) this.#first = 0;
    if (this.#first >= page.facilities.length) this.#first = 0;
    if (page.next) this.#before.set(page.next, params.after);
    this.#shown = shown;
    this.#draw();
  }

  /** Draws the rows below the first screenful too, from now on. */
  showAllRows() {
    if (this.#mostRows === Infinity) return;
    this.#mostRows = Infinity;
    this.#draw();
  }

  close() {
    clearInterval(this.#timer);
    removeEventListener("resize", this.#onResize);
  }

  /** The other columns decide the width of the notes, so that is known only after a drawing. */
  #draw() {
    this.#drawOnce();
    const notes = this.node.querySelector("td.notes:has(li)");
    if (!notes || this.#mostRows < Infinity) return;
    const letter = LETTER_WIDTH * Number.parseFloat(getComputedStyle(notes).fontSize);
    const room = Math.floor(notes.clientWidth / letter);
    if (Math.abs(room - this.#room) < 3) return;
    this.#room = room;
    this.#drawOnce();
  }

  #drawOnce() {
    if (!this.#shown) return;
    const { page, sums, codes, params, isOld } = this.#shown;
    const facilities = page.facilities.slice(this.#first, this.#first + this.#mostRows);
    const counts = countColumns(codes, sums);
    const unshown = params.wall ? counts.splice(this.#columnsThatFit()) : [];
    const shownCodes = codes.slice(0, Math.max(codes.length - unshown.length, 0));
    const table = matrix(facilities, counts, shownCodes, {
      medium: params.wall ? "wall" : "desk",
      room: this.#room,
      sort: params.sort,
      isOld,
      opened: this.#opened,
      onToggle: (id) => {
        if (!this.#opened.delete(id)) this.#opened.add(id);
        this.#draw();
      },
    });
    const frame = h("div", { role: "group", "aria-label": "Status table" }, table);
    const body = facilities.length ? frame : empty("No facility to show.");
    patch(this.node, body, h("footer", this.#footer(this.#shown, facilities.length, [])));
    const [drawn, footer] = this.node.children;
    // Headings can stay in sight only while the table does not scroll sideways.
    if (drawn.scrollWidth > drawn.clientWidth + 1) drawn.classList.add("wide");
    if (!params.wall || !(footer instanceof HTMLElement)) return;
    this.#fitting = this.#hideWhatOverflows(footer);
    const labels = unshown.map(({ label }) => label);
    patch(footer, this.#footer(this.#shown, this.#fitting, labels));
  }

  #columnsThatFit() {
    const rem = Number.parseFloat(getComputedStyle(document.documentElement).fontSize);
    return Math.max(Math.floor((innerWidth / rem - OTHER_WIDTHS) / COUNT_WIDTH), 0);
  }

  /** @type {(shown: Shown, rows: number, unshown: string[]) => Content} */
  #footer({ page, params, isOld }, rows, unshown) {
    const all = plural(page.total, "facility", "facilities");
    const isPart = rows < page.total;
    const count = h("span", isPart ? `${number(rows)} of ${all}` : all);
    if (params.wall) {
      const pause = () => {
        this.#isPaused = !this.#isPaused;
        this.#draw();
      };
      if (isPart) count.append(this.#isPaused ? ". Paused" : ". The rest follow");
      if (unshown.length) count.append(`. No room for ${unshown.join(", ")}`);
      return [
        count,
        isPart && button(this.#isPaused ? "Resume" : "Pause", pause),
        button("Leave wall mode", () => setParams({ wall: undefined, after: undefined })),
      ];
    }
    /** @type {(label: string, enabled: unknown, after?: string) => HTMLElement} */
    const turn = (label, enabled, after) =>
      button(label, () => this.#turn(after), { disabled: !enabled || isOld });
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
    const floor = innerHeight - 1.3 * footer.offsetHeight - scrollY;
    const over = rows.findIndex((row) => row.getBoundingClientRect().bottom > floor);
    const fitting = over < 0 ? rows.length : Math.max(over, 1);
    for (const row of rows.slice(fitting)) row.toggleAttribute("hidden", true);
    return fitting;
  }

  #turnWall() {
    if (!this.#shown?.params.wall || this.#isPaused) return;
    const { page, params, isOld } = this.#shown;
    if (this.#first + this.#fitting < page.facilities.length) this.#first += this.#fitting;
    else if ((page.next || params.after) && !isOld) return this.#turn(page.next);
    else this.#first = 0;
    this.#draw();
  }

  /** @param {string | undefined} after */
  #turn(after) {
    setParams({ after });
    scrollTo(0, 0);
  }
}
