// Totals that narrow from the registry's regions, or from state to county, and lead to the board.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { isSameCode, number, serviceName } from "../common/words.js";
import { areaOf, mostReportedServices } from "../status/address.js";
import { ambulanceCounts, areaName, breadcrumbs } from "../status/summary.js";
import { Trends } from "./trends.js";

/** @typedef {"region" | "state" | "county"} Level */

const MAX_COLUMNS = 40;
const MAX_GRAPHS = 7;
const RANGES = { 1: "1 hour", 6: "6 hours", 24: "24 hours", 168: "7 days" };

/** @type {PageFactory} */
export default function regionsPage() {
  const [heading, sums, ranges] = [h("div.bar"), h("div"), h("span.choices")];
  const trends = new Trends();
  const sampled = "Sampled at even steps, so a short diversion can be missed. A gap is no count.";
  const overTime = panel(["Over time", ranges], trends.node, h("footer", sampled));
  return {
    node: [heading, sums, overTime],
    async load(params, signal) {
      const area = areaOf(params);
      const { total, areas, by, hasRegions } = await totalsOf(area, params.by, signal);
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
          h("a.button.primary", { href: link("", area) }, "Show its hospitals"),
        ),
      );
      patch(
        sums,
        total.facilities ? matrix(total, areas, area, by) : empty("No facility to show."),
      );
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
  if (area.region || area.no_region || area.county !== undefined) return totals(undefined);
  if (area.state !== undefined) return totals("county");
  const byRegion = await totals("region");
  const hasRegions = byRegion.areas.some(({ region }) => region);
  if (hasRegions && chosen !== "state") return { ...byRegion, hasRegions };
  return { ...(await totals("state")), hasRegions };
}

/** @type {(total: Total, areas: AreaTotal[], whole: Area, by?: Level) => HTMLElement} */
function matrix(total, areas, whole, by = "county") {
  const codes = mostReportedServices(total.services, MAX_COLUMNS).map(({ code }) => code);
  /** @type {(sum: Total, area: Area) => Content[]} */
  const cells = (sum, area) => [
    ambulanceCounts(sum, area),
    ...codes.map((code) => bedsOf(sum.services.find((each) => isSameCode(each.code, code)))),
  ];
  /** @param {AreaTotal} area */
  const row = ({ state = "", county = "", region = "", ...sum }) => {
    /** @type {Area} */
    let area = { region: { region }, state: { state }, county: { state, county } }[by];
    let name = areaName({ region, state, county }[by], by);
    if (by === "region" && !region) [area, name] = [{ no_region: "1" }, "In no region"];
    const down = h("a.name", { href: link("regions", area) }, name);
    return { key: `area ${name}`, cells: [down, ...cells(sum, area)] };
  };
  const rows = [
    { key: "total", state: "sum", cells: ["Total", ...cells(total, whole)] },
    ...areas.filter((area) => area[by]).map(row),
    ...areas.filter((area) => !area[by]).map(row),
  ];
  const headings = ["Area", "Ambulances", ...codes.map(serviceName)];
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
      "Free beds of each service. Facilities that are overdue, closed or give no count are ",
      "left out, and patients over capacity are not subtracted.",
      by === "region" && " A facility counts in each of its regions.",
      hidden > 0 && ` ${hidden} rarer services are not shown.`,
    ),
  );
}

/** @param {ServiceTotal | undefined} sum */
function bedsOf(sum) {
  if (!sum) return h("span.none", "–");
  const { free, baseline, overdue, not_ok, unknown, over_capacity: over = 0 } = sum;
  const leftOut = overdue + not_ok + unknown;
  const title = `${overdue} overdue, ${not_ok} closed, ${unknown} with no count`;
  const of = baseline !== undefined && h("small", ` of ${number(baseline)}`);
  return [
    h("span.figure", { class: free === 0 && "zero" }, free === undefined ? "?" : number(free), of),
    over > 0 && h("small.apart.warn", `${number(over)} over`),
    leftOut > 0 && h("small.apart.unknown", { title }, `${number(leftOut)} left out`),
  ];
}
