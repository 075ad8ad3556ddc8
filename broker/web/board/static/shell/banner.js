// Says whether the screen is live. When it is not, a banner across the page says why.

import { now, timeOfDay } from "../common/clock.js";
import { byId, h, patch } from "../common/dom.js";

// In order of precedence.
const PROBLEMS = {
  lost: () => ["Connection lost", `No word from the broker${since()}. Reconnecting.`],
  failed: () => ["Not updating", `The broker has not answered this page${since()}. Trying again.`],
  store: () => ["Broker cannot store reports", "Hospitals' changes are not getting through."],
};
/** @type {Set<string>} */
const problems = new Set();
/** @type {number | undefined} */
let lastLive;
let phase = "Connecting";

const since = () => (lastLive ? ` since ${timeOfDay(lastLive)}` : "");

/** @type {(name: keyof typeof PROBLEMS, present: boolean) => void} */
export function setProblem(name, present) {
  if (present) problems.add(name);
  else problems.delete(name);
  show();
}

/** @param {"Connecting" | "Live" | "Logged out"} next */
export function setPhase(next) {
  phase = next;
  if (next === "Logged out") problems.clear();
  show();
}

/** @param {boolean} drill */
export function setDrill(drill) {
  byId("drill").hidden = !drill;
  document.body.classList.toggle("drill", drill);
  show();
}

// Whatever sticks to the top of the screen does so below the banners.
new ResizeObserver(([{ contentRect }]) => {
  document.documentElement.style.setProperty("--banners", `${contentRect.height}px`);
}).observe(byId("banners"));

function show() {
  const [worst, describe] = Object.entries(PROBLEMS).find(([name]) => problems.has(name)) ?? [];
  if (!worst && phase === "Live") lastLive = now();
  const [headline, detail] = describe?.() ?? [];
  patch(
    byId("alarm"),
    worst && [h("strong", headline), ` What you see may be out of date. ${detail}`],
  );
  const words = worst ? "Not live" : phase;
  const tone = worst ? "overdue" : phase === "Live" ? "good" : "unknown";
  patch(byId("link"), h(`span.badge.${tone}`, words));
  document.body.classList.toggle("stale", Boolean(worst) || phase === "Connecting");
  const marks = [worst && "NOT LIVE", !byId("drill").hidden && "DRILL"];
  document.title = [...marks, "Hospital availability"].filter(Boolean).join(" · ");
}
