// Restrictions in force, past ones, and hours by facility and reason.

import { facilityLink, link } from "../common/address.js";
import { get, url } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { now, shortDateAndTime } from "../common/clock.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { FacilityNames } from "../common/facility_names.js";
import { number, restrictionName } from "../common/words.js";

const RANGES = { 1: "24 hours", 7: "7 days", 30: "30 days", 365: "A year" };
const SHOWN = 200;
const EXPORTED = 100_000;
const RESTRICTIONS = ["Facility", "What", "Why", "Since", "Until", "Hours"];
const HOURS = ["Facility", "What", "Why", "Times", "Hours"];

/** @param {Restriction} restriction */
function endOf({ ended, until }) {
  const end = ended ?? until;
  return end ? shortDateAndTime(end) : "No end set";
}

/** @type {PageFactory} */
export default function restrictionsPage(session) {
  const [node, names] = [h("div"), new FacilityNames()];
  /** @param {string} id */
  const facility = (id) =>
    session.roles.includes("subscribe")
      ? h("a.name", { href: facilityLink(id) }, names.of(id))
      : h("b", names.of(id));
  /** @type {(each: Restriction) => TableRow} */
  const restriction = (each) => ({
    key: each.id,
    state: each.active && "is-shut",
    cells: [
      facility(each.facility),
      each.active
        ? badge(each.level === "advisory" ? "warn" : "bad", restrictionName(each))
        : restrictionName(each),
      [each.reason, notes([each.by, each.client].filter(Boolean).join(", "))],
      shortDateAndTime(each.since),
      endOf(each),
      each.hours.toFixed(1),
    ],
  });
  /** @type {(each: RestrictionReport["hours"][number], index: number) => TableRow} */
  const sum = (each, index) => ({
    key: index,
    cells: [
      facility(each.facility),
      restrictionName(each),
      each.reason,
      number(each.episodes),
      each.hours.toFixed(1),
    ],
  });
  return {
    node,
    async load({ days = "" }, signal) {
      const range = Object.hasOwn(RANGES, days) ? days : "7";
      const since = new Date(now() - Number(range) * 86_400_000).toISOString();
      const report = await get("api/restrictions", { since, limit: SHOWN }, signal);
      /** @param {"hours" | "episodes"} table */
      const csv = (table) => {
        const href = url("api/restrictions", { since, table, format: "csv", limit: EXPORTED });
        return h("span.choices", h("a.button", { href, download: true }, "CSV"));
      };
      const choices = Object.entries(RANGES).map(([days, words]) => {
        const href = link("restrictions", { days });
        return h("a.button", { href, "aria-current": days === range && "true" }, words);
      });
      /** @type {(found: Restriction[], none: string) => HTMLElement} */
      const listed = (found, none) =>
        found.length
          ? table("restriction-list", RESTRICTIONS, found.map(restriction))
          : empty(none);
      const active = report.restrictions.filter((each) => each.active);
      const past = report.restrictions.filter((each) => !each.active);
      const hours = report.hours.toSorted((a, b) => b.hours - a.hours).slice(0, SHOWN);
      await names.fetch(
        [...report.restrictions, ...hours].map((each) => each.facility),
        signal,
      );
      /** @param {number} total */
      const cut = (total) =>
        total > SHOWN && h("footer", `${SHOWN} of ${number(total)} are shown. The CSV has all.`);
      patch(
        node,
        h("div.bar", h("h1", "Restrictions"), h("span.choices", choices)),
        panel("In force", listed(active, "Nothing is restricted.")),
        panel(
          ["Hours by facility and reason", csv("hours")],
          hours.length
            ? table("restriction-list", HOURS, hours.map(sum))
            : empty("None in this time."),
          cut(report.hours.length),
        ),
        panel(
          ["Past restrictions", csv("episodes")],
          listed(past, "None in this time."),
          cut(report.total),
        ),
      );
    },
  };
}
