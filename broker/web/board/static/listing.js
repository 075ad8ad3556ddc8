// The table of facilities, a page at a time.

import * as show from "./badges.js";
import { empty, h, patch, table } from "./dom.js";
import { amend } from "./route.js";
import { counted, isSameCode, number, serviceName } from "./words.js";

export const PAGE = 50;
const HEADINGS = ["Facility", "Status", "ED traffic", "Offload", "Free beds", "Updated"];

export function allBeds(facility, first) {
  const order = (beds) => (isSameCode(beds.code, first) ? "" : serviceName(beds.code));
  const sorted = facility.availability.toSorted((a, b) => order(a).localeCompare(order(b)));
  if (!sorted.length) return h("span.none", "None reported");
  return h(
    "div.chips",
    sorted.map((beds) => show.beds(facility, beds)),
  );
}

export class Listing {
  node = h("section.panel.listing", { "aria-label": "Facilities" });
  #before = new Map(); // The cursor of the page before each page.
  #page;
  #after;

  show(page, { after, service }) {
    [this.#page, this.#after] = [page, after];
    if (page.next) this.#before.set(page.next, after);
    const rows = page.facilities.map((facility) => ({
      key: facility.id,
      state: facility.overdue && "is-overdue",
      cells: [
        show.title(facility),
        show.overall(facility),
        show.emergency(facility),
        show.offload(facility),
        allBeds(facility, service),
        show.updated(facility),
      ],
    }));
    const turn = (label, enabled, to) =>
      h("button", { type: "button", disabled: !enabled, onclick: () => this.#turn(to()) }, label);
    const all = counted(page.total, "facility", "facilities");
    patch(
      this.node,
      rows.length ? table("facilities", HEADINGS, rows) : empty("No facility to show."),
      h(
        "footer",
        h("span", rows.length < page.total ? `${number(rows.length)} of ${all}` : all),
        Boolean(after || page.next) && [
          turn("Previous", after, () => this.#before.get(this.#after)),
          turn("Next", page.next, () => this.#page.next),
        ],
      ),
    );
  }

  #turn(after) {
    amend({ after });
    scrollTo(0, 0);
  }
}
