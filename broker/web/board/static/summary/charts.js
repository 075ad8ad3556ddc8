// The summary's charts. Each has its figures beside it in words, so none rests on colour alone.

import { h, svg } from "../common/dom.js";
import { shortDay } from "./period.js";

/** @typedef {[kind: string, start: number, length: number, words?: string]} Span */

const STATES = /** @type {const} */ ([
  ["closed", "Closed"],
  ["advisory", "Advisory"],
  ["unknown", "Unknown"],
  ["open", "Open"],
]);
const TICKS = 5;

/**
 * One bar, whose spans are measured in shares of its width.
 * @type {(kind: string, spans: Span[]) => SVGElement}
 */
const bar = (kind, spans) =>
  svg(
    `svg.chart.${kind}`,
    { "aria-hidden": "true" },
    spans.map(([state, start, length, words]) =>
      svg(
        `rect.${state}`,
        { x: `${100 * start}%`, width: `${100 * length}%`, height: "100%" },
        words && svg("title", {}, words),
      ),
    ),
  );

/**
 * How a hospital's period divides. What is left of the bar is unrecorded.
 * @type {(facility: FacilitySummary, hours: number) => SVGElement}
 */
export function stateBar(facility, hours) {
  /** @type {Span[]} */
  const spans = [];
  let start = 0;
  for (const [state, words] of STATES) {
    const own = facility[`${state}_hours`];
    if (own > 0) spans.push([state, start, own / hours, `${words}: ${own} hours`]);
    start += own / hours;
  }
  return bar("unrecorded", spans);
}

export const legend = () =>
  h(
    "span.legend",
    STATES.map(([state, words]) => h("span", bar("key", [[state, 0, 1]]), words)),
    h("span", bar("key.unrecorded", []), "Unrecorded"),
  );

/** @type {(value: number, most: number) => SVGElement} */
export const amountBar = (value, most) => bar("plain", [["amount", 0, most ? value / most : 0]]);

/**
 * Where in the period each suspension lies.
 * @param {Summary} summary
 */
export function holdTimeline({ since, until, holds }) {
  const [start, length] = [Date.parse(since), Date.parse(until) - Date.parse(since)];
  /** @type {Span[]} */
  const spans = holds.map((hold) => [
    "amount",
    Math.max(Date.parse(hold.since) - start, 0) / length,
    // A short one would otherwise be too thin to see.
    Math.max((hold.hours * 3_600_000) / length, 0.003),
    hold.reason,
  ]);
  const firstDay = Date.parse(since.slice(0, 10));
  const ticks = Array.from({ length: TICKS }, (_, index) =>
    h("span", shortDay(new Date(firstDay + (index * length) / TICKS).toISOString())),
  );
  return h("div.padded", bar("timeline", spans), h("div.days", ticks));
}
