// An area's free beds and diversions over time. It is slow work for the broker, so no page waits.

import { HttpError, get } from "../common/api.js";
import { empty, h, patch } from "../common/dom.js";
import { isSameCode, serviceName } from "../common/words.js";
import { TimeAxis } from "../facility/plot.js";

const POINTS = 49;
const MAX_AGE_MS = 60_000;

export class Trends {
  node = h("div");
  /** @type {string | undefined} */
  #subject;
  #fetchedAt = 0;

  /** @type {(area: Area, hours: string, codes: string[]) => Promise<void>} */
  async refresh(area, hours, codes) {
    const subject = JSON.stringify([area, hours]);
    if (subject === this.#subject && Date.now() - this.#fetchedAt < MAX_AGE_MS) return;
    if (subject !== this.#subject) patch(this.node, empty("Reading the history…"));
    [this.#subject, this.#fetchedAt] = [subject, Date.now()];
    let shown;
    try {
      const { points } = await get("api/totals/history", { ...area, hours, points: POINTS });
      shown = graphsOf(points, codes);
    } catch (error) {
      const isTooWide = error instanceof HttpError && error.status === 400;
      shown = empty(isTooWide ? "Choose a smaller area." : "The history cannot be read now.");
    }
    if (subject === this.#subject) patch(this.node, shown);
  }
}

/** @type {(points: PastTotal[], codes: string[]) => HTMLElement} */
function graphsOf(points, codes) {
  const times = points.map(({ at }) => Date.parse(at));
  const axis = new TimeAxis(times[0], times[times.length - 1]);
  /**
   * A point with nothing to count is a gap, not 0.
   * @param {string} title
   * @param {string} unit
   * @param {(point: PastTotal) => number | undefined} valueOf
   */
  const graph = (title, unit, valueOf) => {
    const spans = points.map((point, index) => {
      const [from, to] = [times[index], times[index + 1] ?? times[index]];
      return { from, to, state: "sampled", level: valueOf(point) };
    });
    return spans.some(({ level }) => level !== undefined) && axis.counts(title, spans, unit);
  };
  /** @param {PastTotal} point */
  const closedEds = ({ ambulances: { closed = 0, advisory = 0, open = 0 } }) =>
    closed + advisory + open > 0 ? closed : undefined;
  /** @type {(code: string) => (point: PastTotal) => number | undefined} */
  const free = (code) => (point) => point.services.find((s) => isSameCode(s.code, code))?.free;
  const graphs = [
    graph("EDs", "closed", closedEds),
    ...codes.map((code) => graph(serviceName(code), "free", free(code))),
  ].filter(Boolean);
  if (!graphs.length) return empty("Nothing was counted in this time.");
  return h("div.plots", graphs, axis.labels());
}
