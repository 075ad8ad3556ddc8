// Free beds over time: one small plot for each service. Lines are steps, as nothing is known
// between two reports, and they break where a count is missing or has gone overdue.

import { bedsOf } from "./cells.js";
import { brief, now } from "../common/clock.js";
import { h, svg } from "../common/dom.js";
import { isSameCode, number, serviceName } from "../common/words.js";

const [WIDTH, HEIGHT] = [320, 120];
const [LEFT, RIGHT, TOP, BOTTOM] = [32, WIDTH - 6, 8, HEIGHT - 22];

/** `reports` are newest first, as the history gives them. `facility` is its current status. */
export function plots(reports, overdueAfter, facility) {
  const codes = new Map(
    reports.flatMap((r) => r.availability.map((b) => [b.code.toLowerCase(), b.code])),
  );
  const end = now();
  const spans = reports.map((report, index) => {
    const from = Date.parse(report.as_of);
    const next = index ? Date.parse(reports[index - 1].as_of) : Math.max(end, from);
    return { from, to: Math.min(next, from + overdueAfter * 1000), all: report.availability };
  });
  spans.reverse();
  return [...codes.values()]
    .sort((a, b) => serviceName(a).localeCompare(serviceName(b)))
    .map((code) => {
      const own = spans.map((span) => ({
        ...span,
        ...span.all.find((b) => isSameCode(b.code, code)),
      }));
      if (!own.some(({ state }) => state === "counted")) return undefined;
      // The history knows neither restrictions nor a facility's own time limit. So a count that
      // does not hold now stops at its report, and is not drawn on to the present.
      const [last, state = "unknown"] = [own.at(-1), bedsOf(facility, code)?.state];
      if (last.state === "counted" && state !== "counted" && last.to >= end) last.to = last.from;
      return plot(serviceName(code), own, end, "free", state);
    })
    .filter(Boolean);
}

/** Each span has `from`, `to`, a `state` and, if that is `counted`, its number in `free`. */
export function plot(title, spans, end, unit, stateNow = spans.at(-1).state) {
  const level = (span) => span.free || -(span.over_capacity ?? 0) || 0;
  const known = spans.filter(({ state }) => state === "counted");
  const [least, most] = [Math.min(...known.map(level)), Math.max(...known.map(level))];
  const [low, high, start] = [Math.min(least, 0), Math.max(most, 1), spans[0].from];
  const x = (time) =>
    (LEFT + ((RIGHT - LEFT) * (time - start)) / Math.max(end - start, 1)).toFixed(1);
  const y = (value) => (BOTTOM - ((BOTTOM - TOP) * (value - low)) / (high - low)).toFixed(1);
  const line = known.map((span, index) => {
    const joined = known[index - 1]?.to === span.from;
    return `${joined ? "L" : "M"}${x(span.from)} ${y(level(span))}H${x(span.to)}`;
  });
  const area = known.map((s) => `M${x(s.from)} ${y(0)}V${y(level(s))}H${x(s.to)}V${y(0)}Z`);
  const shut = spans
    .filter(({ state }) => state === "not_ok")
    .map((span) => `M${x(span.from)} ${BOTTOM}V${TOP}H${x(span.to)}V${BOTTOM}Z`);
  const tick = (value) => [
    svg("path.rule", { d: `M${LEFT} ${y(value)}H${RIGHT}` }),
    svg("text.end", { x: LEFT - 6, y: y(value), dy: 4 }, number(value)),
  ];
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
      svg("path.shut", { d: shut.join("") }),
      svg("path.area", { d: area.join("") }),
      svg("path.line", { d: line.join("") }),
      // A line that has only just begun would be too short to see.
      svg("circle.last", { cx: x(known.at(-1).to), cy: y(level(known.at(-1))), r: 2.5 }),
      svg("text", { x: LEFT, y: HEIGHT - 4 }, brief(start)),
      svg("text.end", { x: RIGHT, y: HEIGHT - 4 }, "now"),
    ),
  );
}
