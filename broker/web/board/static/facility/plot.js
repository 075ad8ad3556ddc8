// Free beds over time: one small plot for each service. Lines are steps, as nothing is known
// between two reports, and they break where a count is missing or has gone overdue.

import { now, shortDateAndTime } from "../common/clock.js";
import { h, svg } from "../common/dom.js";
import { isSameCode, number, serviceName } from "../common/words.js";
import { bedsOf } from "./cells.js";

/**
 * A stretch of time with one state. `free` is its number if the state is "counted".
 * @typedef {{ from: number, to: number } & Partial<Availability>} Span
 */

const [WIDTH, HEIGHT] = [320, 120];
const [LEFT, RIGHT, TOP, BOTTOM] = [32, WIDTH - 6, 8, HEIGHT - 22];

/**
 * `reports` are newest first, as the history gives them. `facility` is its current status.
 * @param {FacilityHistory["reports"]} reports
 * @param {number} overdueAfter
 * @param {FacilityStatus} facility
 */
export function plots(reports, overdueAfter, facility) {
  const counts = reports.flatMap((report) => report.availability);
  const codes = new Map(counts.map(({ code }) => [code.toLowerCase(), code]));
  const end = now();
  const periods = reports.map(({ as_of, availability }, index) => {
    const from = Date.parse(as_of);
    const next = index ? Date.parse(reports[index - 1].as_of) : Math.max(end, from);
    return { from, to: Math.min(next, from + overdueAfter * 1000), availability };
  });
  periods.reverse();
  return [...codes.values()]
    .sort((a, b) => serviceName(a).localeCompare(serviceName(b)))
    .flatMap((code) => {
      const spans = periods.map(({ from, to, availability }) => ({
        from,
        to,
        ...availability.find((beds) => isSameCode(beds.code, code)),
      }));
      if (!spans.some(({ state }) => state === "counted")) return [];
      // The history knows neither restrictions nor a facility's own time limit. So a count that
      // does not hold now stops at its report, and is not drawn on to the present.
      const last = spans[spans.length - 1];
      const state = bedsOf(facility, code)?.state ?? "unknown";
      if (last.state === "counted" && state !== "counted" && last.to >= end) last.to = last.from;
      return plot(serviceName(code), spans, end, "free", state);
    });
}

/** @type {(title: string, spans: Span[], end: number, unit: string, stateNow?: string) => Node} */
export function plot(title, spans, end, unit, stateNow = spans.at(-1)?.state) {
  /** @param {Span} span */
  const level = (span) => span.free || -(span.over_capacity ?? 0) || 0;
  const known = spans.filter(({ state }) => state === "counted");
  const [least, most] = [Math.min(...known.map(level)), Math.max(...known.map(level))];
  const [low, high, start] = [Math.min(least, 0), Math.max(most, 1), spans[0].from];
  /** @param {number} time */
  const x = (time) =>
    (LEFT + ((RIGHT - LEFT) * (time - start)) / Math.max(end - start, 1)).toFixed(1);
  /** @param {number} value */
  const y = (value) => (BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low)).toFixed(1);
  const line = known.map((span, index) => {
    const joined = known[index - 1]?.to === span.from;
    return `${joined ? "L" : "M"}${x(span.from)} ${y(level(span))}H${x(span.to)}`;
  });
  const area = known.map((s) => `M${x(s.from)} ${y(0)}V${y(level(s))}H${x(s.to)}V${y(0)}Z`);
  const notOk = spans
    .filter(({ state }) => state === "not_ok")
    .map((span) => `M${x(span.from)} ${BOTTOM}V${TOP}H${x(span.to)}V${BOTTOM}Z`);
  /** @param {number} value */
  const tick = (value) => [
    svg("path.rule", { d: `M${LEFT} ${y(value)}H${RIGHT}` }),
    svg("text.end", { x: LEFT - 6, y: y(value), dy: 4 }, number(value)),
  ];
  const last = known[known.length - 1];
  const range = least === most ? number(most) : `${number(least)} to ${number(most)}`;
  let caption = `${range} ${unit}`;
  if (stateNow === "not_ok") caption = `was ${caption}; not OK now`;
  else if (stateNow !== "counted") caption = `was ${caption}; no count now`;
  return h(
    "figure.plot",
    { "data-key": title },
    h("figcaption", h("b", title), h("small", caption)),
    svg(
      "svg",
      {
        viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
        role: "img",
        "aria-label": `${title}: ${caption}`,
      },
      [...new Set([low, 0, high])].map(tick),
      svg("path.shut", { d: notOk.join("") }),
      svg("path.area", { d: area.join("") }),
      svg("path.line", { d: line.join("") }),
      // A line that has only just begun would be too short to see.
      svg("circle.last", { cx: x(last.to), cy: y(level(last)), r: 2.5 }),
      svg("text", { x: LEFT, y: HEIGHT - 4 }, shortDateAndTime(start)),
      svg("text.end", { x: RIGHT, y: HEIGHT - 4 }, "now"),
    ),
  );
}
