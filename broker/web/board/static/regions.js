// Totals that narrow from state to county to facility.

import { get } from "./api.js";
import { badge, leftOut, totalFigure } from "./badges.js";
import { empty, h, patch, table } from "./dom.js";
import { Listing, PAGE } from "./listing.js";
import { link } from "./route.js";
import { areaName, breadcrumbs, edCounts, leading } from "./summary.js";
import { isSameCode, number, serviceName } from "./words.js";

const COLUMNS = 40;

export default function regions() {
  const [heading, sums, listing] = [h("div.bar"), h("div"), new Listing()];
  return {
    node: [heading, sums, listing.node],
    async load({ state, county, after }, signal) {
      const area = { state, county };
      const by = state === undefined ? "state" : county === undefined ? "county" : undefined;
      const [{ total, areas }, page] = await Promise.all([
        get("api/totals", { ...area, by }, signal),
        by ? null : get("api/facilities", { ...area, after, limit: PAGE }, signal),
      ]);
      const onBoard = h("a.button", { href: link("", area) }, "Show on the board");
      patch(heading, breadcrumbs("regions", area), onBoard);
      patch(sums, total.facilities ? matrix(total, areas, by) : empty("No facility to show."));
      listing.node.hidden = !page;
      if (page) listing.show(page, { after });
    },
  };
}

function matrix(total, areas, by) {
  const codes = leading(total.services, COLUMNS).map(({ code }) => code);
  const cells = (sum) => [
    [h("span.figure", number(sum.facilities)), overdue(sum)],
    h("div.counts", edCounts({ ed: { ...sum.ed, overdue: 0 } })),
    ...codes.map((code) => {
      const service = sum.services.find((each) => isSameCode(each.code, code));
      return service ? [totalFigure(service), leftOut(service)] : h("span.none", "–");
    }),
  ];
  const row = ({ state = "", county = "", ...sum }) => {
    const [name, params] = by === "state" ? [state, { state }] : [county, { state, county }];
    const down = h("a.name", { href: link("regions", params) }, areaName(name, by));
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
      hidden > 0 && ` ${hidden} rarer services are not shown.`,
    ),
  );
}

const overdue = (sum) => sum.overdue > 0 && badge("overdue", `${number(sum.overdue)} overdue`);
