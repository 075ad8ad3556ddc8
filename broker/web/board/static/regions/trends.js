// An area's free beds and diversions over time. It is slow work for the broker, so no page waits.

import { get } from "../common/api.js";
import { empty, h, patch } from "../common/dom.js";
import { plot } from "../facility/plot.js";
import { diversions } from "../status/summary.js";
import { isSameCode, serviceName } from "../common/words.js";

const [POINTS, OLDEST] = [49, 60_000];

export class Trends {
  node = h("div");
  #subject;
  #asked = 0;

  async refresh(area, hours, codes) {
    const subject = JSON.stringify([area, hours]);
    if (subject === this.#subject && Date.now() - this.#asked < OLDEST) return;
    if (subject !== this.#subject) patch(this.node, empty("Reading the history…"));
    [this.#subject, this.#asked] = [subject, Date.now()];
    let shown;
    try {
      const { points } = await get("api/totals/history", { ...area, hours, points: POINTS });
      shown = drawn(points, codes);
    } catch (error) {
      const isTooWide = error.status === 400;
      shown = empty(isTooWide ? "Choose a smaller area." : "The history cannot be read now.");
    }
    if (subject === this.#subject) patch(this.node, shown);
  }
}

function drawn(points, codes) {
  const times = points.map(({ at }) => Date.parse(at));
  // A point with nothing to count is a gap, not 0.
  const graph = (title, unit, valueOf) => {
    const spans = points.map((point, index) => {
      const free = valueOf(point);
      const state = free === undefined ? "unknown" : "counted";
      return { from: times[index], to: times[index + 1] ?? times[index], state, free };
    });
    return spans.some(({ state }) => state === "counted") && plot(title, spans, times.at(-1), unit);
  };
  const diverting = (point) => (diversions(point).known ? diversions(point).diverting : undefined);
  const free = (code) => (point) => point.services.find((s) => isSameCode(s.code, code))?.free;
  const graphs = [
    graph("EDs", "diverting", diverting),
    ...codes.map((code) => graph(serviceName(code), "free", free(code))),
  ].filter(Boolean);
  return graphs.length ? h("div.plots", graphs) : empty("Nothing was counted in this time.");
}
