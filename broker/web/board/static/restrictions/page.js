// Holds, restrictions in force, past ones, and hours by hospital and reason.

import { facilityLink, link } from "../common/address.js";
import { get, url } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { now, shortDateAndTime, shortTime } from "../common/clock.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { FacilityNames } from "../common/facility_names.js";
import { number, restrictionName } from "../common/words.js";
import { Writes } from "../common/write.js";
import { endRestriction } from "./actions.js";
import { Holds } from "./holds.js";

const RANGES = { 1: "24 hours", 7: "7 days", 30: "30 days", 365: "A year" };
const SHOWN = 200;
const EXPORTED = 100_000;
const UPDATERS = ["publish", "coordinate"];
const IN_FORCE = ["Hospital", "What", "Why", "Since", "Until", ""];
const PAST = ["Hospital", "What", "Why", "Since", "Until", "Hours"];
const HOURS = ["Hospital", "What", "Why", "Times", "Hours"];

/** @param {RestrictionReport} report */
const longestOf = ({ hours }) => hours.toSorted((a, b) => b.hours - a.hours).slice(0, SHOWN);

/** @type {PageFactory} */
export default function restrictionsPage(session, refresh) {
  const [node, names, writes] = [h("div"), new FacilityNames(), new Writes(draw)];
  const reload = () => load().catch(refresh);
  const holds = new Holds(session, { names, writes, draw, reload });
  const isUpdater = session.may_write && session.roles.some((role) => UPDATERS.includes(role));
  let range = "7";
  /** @type {{ report: RestrictionReport, since: string } | undefined} */
  let shown;
  /** @type {Answer<"GET", "api/updatable"> | undefined} */
  let own;

  /** @param {AbortSignal} [signal] */
  async function load(signal = new AbortController().signal) {
    const since = new Date(now() - Number(range) * 86_400_000).toISOString();
    const [report, ofHolds] = await Promise.all([
      get("api/restrictions", { since, limit: SHOWN }, signal),
      holds.load(signal),
    ]);
    if (isUpdater) own ??= await get("api/updatable", { limit: 1000 }, signal);
    const ids = [...report.restrictions, ...longestOf(report)].map((each) => each.facility);
    await names.fetch([...ids, ...ofHolds], signal);
    shown = { report, since };
  }

  /** @param {string} id */
  const mayEnd = (id) =>
    own && (own.total > own.facilities.length || own.facilities.some((each) => each.id === id));

  /** @param {string} id */
  const facility = (id) =>
    session.roles.includes("subscribe")
      ? h("a.name", { href: facilityLink(id) }, names.of(id))
      : h("b", names.of(id));

  /** @param {Restriction} each */
  const why = (each) => [each.reason, notes([each.by, each.client].filter(Boolean).join(", "))];

  /** @type {(each: Restriction) => TableRow} */
  function inForce(each) {
    const [what, name] = [restrictionName(each), `end ${each.id}`];
    // The list changes as others act, so a tap may not have met the row that it was meant for.
    const end = () =>
      confirm(`End “${what}” at ${names.of(each.facility)} now?`) &&
      endRestriction(writes, each, reload, "ended");
    const label = { "aria-label": `End now: ${what} at ${names.of(each.facility)}` };
    return {
      key: each.id,
      cells: [
        facility(each.facility),
        holds.suspends(each)
          ? [badge("warn", what), notes("Held open: dispatch sees Advisory")]
          : badge(each.level === "advisory" ? "warn" : "bad", what),
        why(each),
        shortTime(each.since),
        each.until ? shortTime(each.until) : "No end set",
        mayEnd(each.facility) && [writes.button(name, "End now", end, label), writes.notice(name)],
      ],
    };
  }

  /** @type {(each: Restriction) => TableRow} */
  const ended = (each) => ({
    key: each.id,
    cells: [
      facility(each.facility),
      restrictionName(each),
      why(each),
      shortDateAndTime(each.since),
      each.ended && shortDateAndTime(each.ended),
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

  function draw() {
    if (!shown) return;
    const { report, since } = shown;
    /** @param {"hours" | "episodes"} table */
    const csv = (table) => {
      const href = url("api/restrictions", { since, table, format: "csv", limit: EXPORTED });
      return h("span.choices", h("a.button", { href, download: true }, "CSV"));
    };
    const choices = Object.entries(RANGES).map(([days, words]) => {
      const href = link("restrictions", { days });
      return h("a.button", { href, "aria-current": days === range && "true" }, words);
    });
    /** @type {(headings: string[], rows: TableRow[], none?: string) => HTMLElement} */
    const listed = (headings, rows, none = "None in this time.") =>
      rows.length ? table("restriction-list", headings, rows) : empty(none);
    const active = report.restrictions.filter((each) => each.active).reverse();
    const past = report.restrictions.filter((each) => !each.active);
    /** @param {number} total */
    const cut = (total) =>
      total > SHOWN && h("footer", `${SHOWN} of ${number(total)} are shown. The CSV has all.`);
    patch(
      node,
      h("div.bar", h("h1", "Restrictions")),
      holds.draw(),
      panel(
        "In force",
        listed(IN_FORCE, active.map(inForce), "No restriction is in force."),
        writes.notice("ended"),
        h("footer", "A hospital can also be closed by its own report. Only the board shows all."),
      ),
      h("div.bar", h("h2.caption", "History"), h("span.choices", choices)),
      panel(
        ["Hours by hospital and reason", csv("hours")],
        listed(HOURS, longestOf(report).map(sum)),
        cut(report.hours.length),
      ),
      panel(
        ["Past restrictions", csv("episodes")],
        listed(PAST, past.map(ended)),
        cut(report.total),
      ),
    );
  }

  return {
    node,
    async load({ days = "" }, signal) {
      range = Object.hasOwn(RANGES, days) ? days : "7";
      await load(signal);
      draw();
    },
  };
}
