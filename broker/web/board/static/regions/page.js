// Totals that narrow from the registry's regions, or from state to county, down to facilities.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, leftOutNotes, totalFigure } from "../common/badges.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { isSameCode, number, serviceName } from "../common/words.js";
import { areaOf } from "../status/filters.js";
import { Listing, PAGE_SIZE } from "../status/listing.js";
import { chosenServices } from "../status/matrix.js";
import { areaName, breadcrumbs, edCounts, mostReportedServices } from "../status/summary.js";
import { Trends } from "./trends.js";

/** @typedef {"region" | "state" | "county"} Level */

const MAX_COLUMNS = 40;
const MAX_GRAPHS = 7;
const RANGES = { 1: "1 hour", 6: "6 hours", 24: "24 hours", 168: "7 days" };

/** @type {PageFactory} */
export default function regionsPage() {
  const [heading, sums, ranges] = [h("div.bar"), h("div"), h("span.choices")];
  const [listing, trends] = [new Listing(), new Trends()];
  const sampled = "Sampled at even steps, so a short diversion can be missed. A gap is no count.";
  const overTime = panel(
    ["Diversions and free beds over time", ranges],
    trends.node,
    h("footer", sampled),
  );
  return {
    node: [heading, sums, overTime, listing.node],
    close: () => listing.close(),
    async load(params, signal) {
      const [area, { after, sort }] = [areaOf(params), params];
      const { total, areas, by, hasRegions } = await totalsOf(area, params.by, signal);
      const page =
        !by && (await get("api/facilities", { ...area, sort, after, limit: PAGE_SIZE }, signal));
      /** @type {(words: string, change: Query, isCurrent: boolean) => HTMLElement} */
      const choice = (words, change, isCurrent) => {
        const href = link("regions", { ...params, ...change });
        return h("a.button", { href, "aria-current": isCurrent && "true" }, words);
      };
      const hours = params.hours && Object.hasOwn(RANGES, params.hours) ? params.hours : "24";
      patch(
        heading,
        breadcrumbs("regions", area),
        h(
          "span.choices",
          hasRegions &&
            ["region", "state"].map((each) => choice(`By ${each}`, { by: each }, each === by)),
          h("a.button", { href: link("", area) }, "Show on the board"),
        ),
      );
      patch(sums, total.facilities ? matrix(total, areas, by) : empty("No facility to show."));
      patch(
        ranges,
        Object.entries(RANGES).map(([each, words]) =>
          choice(words, { hours: each }, each === hours),
        ),
      );
      trends.refresh(
        area,
        hours,
        mostReportedServices(total.services, MAX_GRAPHS).map(({ code }) => code),
      );
      listing.node.hidden = !page;
      if (page) listing.show(page, total, chosenServices(params, total), { after, sort });
    },
  };
}

/**
 * The top level is by region where the registry names any, unless states are asked for.
 * @param {Area} area
 * @param {string | undefined} chosen
 * @param {AbortSignal} signal
 */
async function totalsOf(area, chosen, signal) {
  /** @param {Level | undefined} by */
  const totals = async (by) => ({
    by,
    hasRegions: false,
    ...(await get("api/totals", { ...area, by }, signal)),
  });
  if (area.region || area.county !== undefined) return totals(undefined);
  if (area.state !== undefined) return totals("county");
  const byRegion = await totals("region");
  const hasRegions = byRegion.areas.some(({ region }) => region);
  if (hasRegions && chosen !== "state") return { ...byRegion, hasRegions };
  return { ...(await totals("state")), hasRegions };
}

/** @type {(total: Total, areas: AreaTotal[], by?: Level) => HTMLElement} */
function matrix(total, areas, by = "county") {
  const codes = mostReportedServices(total.services, MAX_COLUMNS).map(({ code }) => code);
  /** @param {Total} sum */
  const cells = (sum) => [
    [h("span.figure", number(sum.facilities)), overdue(sum)],
    h("div.counts", edCounts({ ed: { ...sum.ed, overdue: 0 } })),
    ...codes.map((code) => {
      const service = sum.services.find((each) => isSameCode(each.code, code));
      return service ? [totalFigure(service), leftOutNotes(service)] : h("span.none", "–");
    }),
  ];
  /** @param {AreaTotal} area */
  const row = ({ state = "", county = "", region = "", ...sum }) => {
    const params = { region: { region }, state: { state }, county: { state, county } }[by];
    const name = { region, state, county }[by];
    /** @type {Content} */
    let down = h("a.name", { href: link("regions", params) }, areaName(name, by));
    if (by === "region" && !name) down = "In no region";
    return { key: `area ${name}`, cells: [down, ...cells(sum)] };
  };
  const rows = [
    { key: "total", state: "sum", cells: ["Total", ...cells(total)] },
    ...areas.map(row),
  ];
  const headings = ["Area", "Facilities", "ED traffic", ...codes.map(serviceName)];
  const hidden = total.services.length - codes.length;
  return h(
    "section.panel",
    h(
      "div.wide",
      { tabindex: 0, role: "region", "aria-label": "Totals" },
      table("matrix", headings, rows),
    ),
    h(
      "footer",
      "Free beds of each service. Facilities that are overdue, not OK or give no count are ",
      "listed under a total and are no part of it. Patients over capacity are not subtracted.",
      by === "region" && " A facility counts in each of its regions.",
      hidden > 0 && ` ${hidden} rarer services are not shown.`,
    ),
  );
}

/** @param {Total} sum */
const overdue = (sum) => sum.overdue > 0 && badge("overdue", `${number(sum.overdue)} overdue`);
