// The monthly summary: how long each hospital was closed, and why. It is made to be printed.

import { setParams } from "../common/address.js";
import { HttpError, call, get, url } from "../common/api.js";
import { now } from "../common/clock.js";
import { button } from "../common/controls.js";
import { empty, field, h, panel, patch, setOptions, table } from "../common/dom.js";
import { number, plural } from "../common/words.js";
import { amountBar, holdTimeline, legend, stateBar } from "./charts.js";
import { dayAndTime, daysOf, monthOptions, periodName, queryOf } from "./period.js";

const [MAX_ROWS, MAX_REASONS] = [200, 8];
// The page is told of every report, but adding up a year is too much work to repeat for each.
const KEPT_MS = 60_000;
const TIMEOUT_MS = 60_000;
const tenths = new Intl.NumberFormat(undefined, {
  minimumFractionDigits: 1,
  maximumFractionDigits: 1,
}).format;
const nothing = () => h("span.none", "–");

/** @type {PageFactory} */
export default function summaryPage() {
  const regions = h("select", {
    onchange: ({ target }) => setParams({ region: target.value || undefined }),
  });
  const months = h("select", {
    onchange: ({ target }) => {
      if (target.value) setParams({ month: target.value, from: undefined, to: undefined });
    },
  });
  const chooseDays = () => {
    // While a year is being typed, the box holds one such as 0002.
    if (from.value < "2000" || to.value < "2000") return;
    setParams({ month: undefined, from: from.value, to: to.value });
  };
  const from = h("input", { type: "date", onchange: chooseDays });
  const to = h("input", { type: "date", onchange: chooseDays });
  const filters = h(
    "div.filters",
    field("Region", regions),
    field("Month", months),
    field("From", from),
    field("To", to),
  );
  const [heading, figures] = [h("div.bar"), h("div")];
  /** @type {string[] | undefined} */
  let regionNames;
  let shown = { address: "", at: 0 };
  return {
    node: h("div.monthly", heading, filters, figures),
    async load(params, signal) {
      const query = queryOf(params);
      const address = url("api/summary", query);
      if (address === shown.address && Date.now() - shown.at < KEPT_MS) return;
      regionNames ??= await regionsOfRegistry(signal);
      const named = regionNames.map((name) => [name, name]);
      setOptions(regions, [["", "All"], ...named], params.region ?? "");
      const chosen = query.since ? "" : (params.month ?? "last");
      setOptions(months, [["", "Chosen days"], ...monthOptions(now())], chosen);
      if (address !== shown.address) {
        // The figures of another period must not stand under these choices.
        shown = { address: "", at: 0 };
        patch(heading, h("h1", "Summary"));
        patch(figures, empty("Adding up…"));
      }
      try {
        if (query.since && query.since >= query.until) {
          throw new HttpError(400, "the last day is before the first");
        }
        const summary = await call("GET", "api/summary", query, { signal, timeout: TIMEOUT_MS });
        const days = daysOf(summary);
        if (document.activeElement !== from) from.value = days.from;
        if (document.activeElement !== to) to.value = days.to;
        patch(heading, title(summary), actions(query));
        patch(figures, draw(summary));
      } catch (error) {
        if (!(error instanceof HttpError && error.status === 400)) throw error;
        patch(figures, h("p.notice.bad", `There is no summary: ${error.message}.`));
      }
      shown = { address, at: Date.now() };
    },
  };
}

/** @param {AbortSignal} signal */
async function regionsOfRegistry(signal) {
  const entries = await get("api/registry", {}, signal);
  return [...new Set(entries.flatMap((entry) => entry.regions ?? []))].toSorted();
}

/** @param {Summary} summary */
function title(summary) {
  const closed = summary.facilities.reduce((sum, each) => sum + each.closed_hours, 0);
  const facts = [
    `${plural(summary.facilities.length, "hospital")}, closed for ${tenths(closed)} hours in all`,
    plural(summary.holds.length, "suspension"),
    `a period of ${number(summary.hours)} hours, in ${summary.timezone.replaceAll("_", " ")} time`,
  ];
  const name = `${summary.region || "All hospitals"}: ${periodName(summary)}`;
  return h("div", h("h1", name), h("small.note", facts.join(" · ")));
}

/** @param {Query} query */
function actions(query) {
  /** @type {(words: string, format: string) => HTMLElement} */
  const file = (words, format) =>
    h("a.button", { href: url("api/summary", { ...query, format }), download: true }, words);
  const printing = button("Print", () => print(), { class: "primary" });
  return h("span.choices", file("CSV", "csv"), file("Excel", "xlsx"), printing);
}

/** @type {(summary: Summary) => Content} */
function draw(summary) {
  if (!summary.facilities.length) return empty("No hospital to show.");
  const listed = summary.facilities.slice(0, MAX_ROWS);
  const cut = `Only the ${MAX_ROWS} that were closed longest are listed. Choose a region, or save all as a file.`;
  return [
    summary.facilities.length > MAX_ROWS && h("p.notice.warn", cut),
    panel(["Hours closed to ambulances", legend()], closures(listed, summary.hours)),
    h(
      "div.pair",
      panel("Why hospitals closed", reasons(summary.facilities)),
      panel("When diversion was suspended", holds(summary)),
    ),
    panel("Status requests and offload times", answers(listed)),
    h(
      "ul.explained",
      summary.notes.map((note) => h("li", note)),
    ),
  ];
}

/** @param {number} hours */
const hoursOrNothing = (hours) => (hours ? tenths(hours) : nothing());

/** @type {(facilities: FacilitySummary[], hours: number) => HTMLElement} */
function closures(facilities, hours) {
  const headings = ["Hospital", "The whole period", "Closed", "Share", "Times", "Longest"];
  const rows = facilities.map((each) => {
    const main = Object.entries(each.hours_by_reason).toSorted((a, b) => b[1] - a[1])[0];
    let closed = [
      h("span.figure", tenths(each.closed_hours)),
      `${tenths(each.closed_percent)}%`,
      number(each.episodes),
    ];
    // With no record at all, 0 would say that it never closed.
    if (each.unrecorded_hours >= hours) closed = closed.map(nothing);
    const others = [each.advisory_hours, each.unknown_hours, each.unrecorded_hours];
    return {
      key: each.id,
      cells: [
        [h("span.name", each.name), main && h("small.note", `${main[0]}: ${tenths(main[1])} h`)],
        stateBar(each, hours),
        ...closed,
        ...[each.longest_hours, ...others].map(hoursOrNothing),
      ],
    };
  });
  return table("figures.closures", [...headings, "Advisory", "Unknown", "Unrecorded"], rows);
}

/** @param {FacilitySummary[]} facilities */
function reasons(facilities) {
  /** @type {Map<string, number>} */
  const totals = new Map();
  for (const [reason, hours] of facilities.flatMap((f) => Object.entries(f.hours_by_reason))) {
    totals.set(reason, (totals.get(reason) ?? 0) + hours);
  }
  if (!totals.size) return empty("No closure is on record.");
  const ranked = [...totals].toSorted((a, b) => b[1] - a[1]);
  const rest = ranked.splice(MAX_REASONS).reduce((sum, [, hours]) => sum + hours, 0);
  if (rest) ranked.push(["All the rest", rest]);
  const most = Math.max(ranked[0][1], rest);
  const rows = ranked.map(([reason, hours], key) => ({
    key,
    cells: [reason, amountBar(hours, most), tenths(hours)],
  }));
  return table("figures.amounts", ["Reason", "", "Hours"], rows);
}

/** @param {Summary} summary */
function holds(summary) {
  if (!summary.holds.length) return empty("No suspension is on record.");
  const rows = summary.holds.slice(0, MAX_ROWS).map((hold) => ({
    key: hold.id,
    cells: [
      dayAndTime(hold.since),
      hold.automatic ? hold.reason : `A coordinator's order: ${hold.reason}`,
      tenths(hold.hours),
    ],
  }));
  return [
    holdTimeline(summary),
    table("figures.suspensions", ["Began", "Why", "Hours"], rows),
    summary.holds.length > MAX_ROWS && h("footer", `The first ${MAX_ROWS}. Excel has them all.`),
  ];
}

/** @param {number | null} value */
const minutes = (value) => (value === null ? nothing() : `${tenths(value)} min`);

/** @param {FacilitySummary[]} facilities */
function answers(facilities) {
  const listed = facilities.filter(({ requests, offload }) => requests.asked || offload.reports);
  if (!listed.length) return empty("No status request or offload time is on record.");
  const most = Math.max(...listed.map(({ offload }) => offload.mean_minutes ?? 0));
  const rows = listed.map(({ id, name, requests, offload }) => ({
    key: id,
    cells: [
      h("span.name", name),
      offload.mean_minutes === null ? nothing() : amountBar(offload.mean_minutes, most),
      minutes(offload.mean_minutes),
      minutes(offload.longest_minutes),
      requests.asked ? `${requests.answered} of ${requests.asked}` : nothing(),
      requests.asked ? number(requests.late) : nothing(),
      minutes(requests.mean_minutes),
    ],
  }));
  const offloads = ["Reported offload time", "Average", "Longest"];
  const requests = ["Requests answered", "Not in time", "Average answer"];
  return table("figures.closures", ["Hospital", ...offloads, ...requests], rows);
}
