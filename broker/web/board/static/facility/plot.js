// Rows of graphs above one axis of time. Lines are steps, as nothing is known between two reports.

import { hourAndMinute } from "../common/clock.js";
import { h, svg } from "../common/dom.js";
import { number } from "../common/words.js";

/**
 * A stretch of time with one state, in milliseconds. It has a `level` if it is "counted".
 * @typedef {{ from: number, to: number, state: string, level?: number, words?: string }} Span
 */

const [WIDTH, HEIGHT] = [1000, 100];
const HOUR_MS = 3600_000;
const TICK_HOURS = [0.25, 1, 2, 4, 12, 24, 48, 168];
const MAX_TICKS = 7;
const BAR_HEIGHTS = { open: 12, unknown: 34, advisory: 64, closed: HEIGHT };

export class TimeAxis {
  /** @type {Span[]} */
  #closures;

  /**
   * `closures` are shaded behind every graph.
   * @param {number} start
   * @param {number} end
   * @param {Span[]} closures
   */
  constructor(start, end, closures = []) {
    this.start = start;
    this.end = end;
    this.#closures = closures;
    const hours = TICK_HOURS.find((each) => end - start <= MAX_TICKS * each * HOUR_MS) ?? 168;
    this.isInDays = hours >= 24;
    /** @type {number[]} */
    this.ticks = [];
    // The local calendar steps them, so that they stay on round hours when the clocks change.
    const tick = new Date(start);
    tick.setHours(0, 0, 0, 0);
    for (let step = 0; tick.getTime() < end; step += 1) {
      if (tick.getTime() > start) this.ticks.push(tick.getTime());
      const next = new Date(start);
      tick.setTime(next.setHours(0, (step + 1) * hours * 60, 0, 0));
    }
  }

  /** @param {number} time */
  #x(time) {
    const share = (time - this.start) / Math.max(this.end - this.start, 1);
    return Number((WIDTH * Math.min(Math.max(share, 0), 1)).toFixed(1));
  }

  /**
   * However short a span is, it is drawn wide enough to be seen.
   * @type {(look: string, span: Span, height?: number) => SVGElement}
   */
  #band(look, { from, to, words }, height = HEIGHT) {
    const width = Math.max(this.#x(to) - this.#x(from), 3);
    const x = Math.min(this.#x(from), WIDTH - width);
    return svg(
      `rect.${look}`,
      { x, y: HEIGHT - height, width, height },
      words && svg("title", {}, words),
    );
  }

  /** @type {(title: string, caption: string, ...shapes: Content[]) => HTMLElement} */
  #row(title, caption, ...shapes) {
    const rules = this.ticks.map((time) => `M${this.#x(time)} 0V${HEIGHT}`).join("");
    const attributes = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none" };
    return h(
      "figure.plot",
      { "data-key": title },
      h("figcaption", h("b", title), h("small", caption)),
      svg(
        "svg",
        { ...attributes, role: "img", "aria-label": `${title}: ${caption}` },
        svg("path.rule", { d: rules }),
        shapes,
      ),
    );
  }

  /**
   * A row of states. Each has its own height as well as its colour, and closed is drawn on top.
   * @type {(title: string, caption: string, spans: Span[]) => HTMLElement}
   */
  states(title, caption, spans) {
    const bands = Object.entries(BAR_HEIGHTS).flatMap(([state, height]) =>
      spans
        .filter((span) => span.state === state)
        .map((span) => this.#band(`is-${state}`, span, height)),
    );
    return this.#row(title, caption, bands);
  }

  /**
   * A graph of counts. The line breaks wherever a count is not known.
   * @type {(title: string, spans: Span[], unit: string) => HTMLElement}
   */
  counts(title, spans, unit) {
    const known = spans.flatMap((span) =>
      span.level === undefined ? [] : { ...span, level: span.level },
    );
    const levels = known.map(({ level }) => level);
    const [least, most] = [Math.min(...levels), Math.max(...levels)];
    const [low, high] = [Math.min(least, 0), Math.max(most, 1)];
    /** @param {number} level */
    const y = (level) => (HEIGHT - 6 - ((HEIGHT - 14) * (level - low)) / (high - low)).toFixed(1);
    const line = known.map(({ from, to, level }, index) => {
      const isJoined = known[index - 1]?.to === from;
      return `${isJoined ? "L" : "M"}${this.#x(from)} ${y(level)}H${this.#x(to)}`;
    });
    const area = known.map(
      ({ from, to, level }) => `M${this.#x(from)} ${y(0)}V${y(level)}H${this.#x(to)}V${y(0)}Z`,
    );
    const last = spans.at(-1);
    let present = "no count now";
    if (last?.to === this.end && last.state === "not_ok") present = "closed now";
    if (last?.to === this.end && last.level !== undefined) {
      present = `${number(Math.abs(last.level))} ${last.level < 0 ? "over" : unit} now`;
    }
    let range = "";
    if (least < most) range = `; ${number(least)} to ${number(most)}`;
    else if (known.length && last?.level === undefined) range = `; was ${number(most)}`;
    return this.#row(
      title,
      present + range,
      this.#closures.map((span) => this.#band("behind", span)),
      spans.filter(({ state }) => state === "not_ok").map((span) => this.#band("shut", span)),
      known.length > 0 && svg("path.zero", { d: `M0 ${y(0)}H${WIDTH}` }),
      svg("path.area", { d: area.join("") }),
      svg("path.line", { d: line.join("") }),
      // A line that has only just begun would be too short to see.
      known
        .slice(-1)
        .map(({ to, level }) => svg("path.dot", { d: `M${this.#x(to)} ${y(level)}h0` })),
    );
  }

  /** The times under the rows. */
  labels() {
    /** @param {number} time */
    const label = (time) => {
      const date = new Date(time);
      const isMidnight = !date.getHours() && !date.getMinutes();
      if (this.isInDays || isMidnight) {
        return date.toLocaleDateString(undefined, { month: "short", day: "numeric" });
      }
      return hourAndMinute(time);
    };
    const inside = this.ticks.filter((time) => this.#x(time) > 50 && this.#x(time) < WIDTH - 110);
    return h(
      "div.plot.axis",
      svg(
        "svg",
        { "aria-hidden": "true" },
        inside.map((time) => svg("text", { x: `${this.#x(time) / 10}%`, y: "70%" }, label(time))),
        svg("text.end", { x: "100%", y: "70%" }, "now"),
      ),
    );
  }
}
