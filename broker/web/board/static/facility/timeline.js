// A facility's episodes, and under them its free beds, on one axis of time.

import { get } from "../common/api.js";
import { AMBULANCE_STATES, ambulanceBadge, badge, reasonInWords } from "../common/badges.js";
import { shortTime } from "../common/clock.js";
import { empty, h, patch, table } from "../common/dom.js";
import { serviceName } from "../common/words.js";
import { TimeAxis } from "./plot.js";

/** @typedef {import("./plot.js").Span} Span */

const MAX_AGE_MS = 60_000;
const MAX_LISTED = 100;

export class FacilityTimeline {
  node = h("div");
  #subject = "";
  #version = "";
  #fetchedAt = 0;

  /**
   * The past needs the store. Current status does not, and must not wait for this.
   * @type {(facility: FacilityStatus, hours: string, signal: AbortSignal) => Promise<void>}
   */
  async refresh({ id, ambulances, availability }, hours, signal) {
    const subject = JSON.stringify([id, hours]);
    const version = JSON.stringify([subject, ambulances, availability]);
    if (version === this.#version && Date.now() - this.#fetchedAt < MAX_AGE_MS) return;
    if (subject !== this.#subject) patch(this.node, empty("Reading the history…"));
    [this.#subject, this.#version] = [subject, ""];
    const timeline = await get("board/timeline", { id, hours }, signal).catch(() => undefined);
    signal.throwIfAborted();
    if (!timeline) return patch(this.node, empty("The history cannot be read now."));
    [this.#version, this.#fetchedAt] = [version, Date.now()];
    patch(this.node, draw(timeline));
  }
}

/** @param {Timeline} timeline */
function draw({ since, until, episodes, services, more }) {
  const [start, end] = [Date.parse(since), Date.parse(until)];
  /** @type {Span[]} */
  const states = episodes.map((each) => ({
    from: Math.max(Date.parse(each.since), start),
    to: each.until ? Date.parse(each.until) : end,
    state: each.state,
    words: [AMBULANCE_STATES[each.state][1], timesOf(each), reasonInWords(each)].join(" "),
  }));
  const closures = states.filter(({ state }) => state === "closed");
  const closedFor = closures.reduce((sum, { from, to }) => sum + to - from, 0);
  const axis = new TimeAxis(start, end, closures);
  const graphs = services
    .filter(({ spans }) => spans.some(({ state }) => state !== "unknown"))
    .toSorted((a, b) => serviceName(a.code).localeCompare(serviceName(b.code)))
    .map(({ code, spans }) => {
      const steps = spans.map(({ since, until, state, free }) => {
        return { from: Date.parse(since), to: Date.parse(until), state, level: free };
      });
      return axis.counts(serviceName(code), steps, "free");
    });
  const caption = closures.length
    ? `closed for ${lengthInWords(closedFor)}`
    : "no closure recorded";
  const listed = episodes.filter(({ state }) => state !== "open");
  return [
    h("div.plots", axis.states("Ambulances", caption, states), graphs, axis.labels()),
    h(
      "footer.plot-key",
      Object.values(AMBULANCE_STATES).map(([tone, word]) => badge(tone, word)),
      h("span", "The taller the bar, the worse. Shading is a closure, and a gap has no record."),
      more && "There are too many reports in this time, so the oldest are not drawn.",
    ),
    listed.length > 0 && episodeTable(listed, end),
  ];
}

/**
 * Such as "2 h 30 min".
 * @param {number} milliseconds
 */
function lengthInWords(milliseconds) {
  const all = Math.round(milliseconds / 60_000);
  const [hours, minutes] = [Math.floor(all / 60), all % 60];
  return (
    [hours && `${hours} h`, minutes && `${minutes} min`].filter(Boolean).join(" ") || "under 1 min"
  );
}

/** @param {Timeline["episodes"][number]} episode */
const timesOf = ({ since, until }) => `${shortTime(since)} to ${until ? shortTime(until) : "now"}`;

/** @type {(episodes: Timeline["episodes"], end: number) => Content} */
function episodeTable(episodes, end) {
  const rows = episodes.slice(0, MAX_LISTED).map((each) => ({
    key: each.since,
    cells: [
      ambulanceBadge(each),
      timesOf(each),
      lengthInWords((each.until ? Date.parse(each.until) : end) - Date.parse(each.since)),
      reasonInWords(each) || "–",
    ],
  }));
  return [
    table("episodes", ["Ambulances", "When", "For", "Reason"], rows),
    episodes.length > MAX_LISTED && h("footer.plot-key", `The newest ${MAX_LISTED} are listed.`),
  ];
}
