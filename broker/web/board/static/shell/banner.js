// Says whether what is on the screen can be trusted. Anything short of that takes over the page.

import { now, timeOfDay } from "../common/clock.js";
import { h, patch } from "../common/dom.js";

const byId = (id) => document.getElementById(id);
// In order of precedence.
const TROUBLES = {
  lost: () => ["Connection lost", `No word from the broker${since()}. Reconnecting.`],
  failed: () => ["Not updating", `The broker has not answered this page${since()}. Trying again.`],
  store: () => ["Broker cannot store reports", "Hospitals' changes are not getting through."],
};
const troubles = new Set();
let lastGood;
let phase = "Connecting";

const since = () => (lastGood ? ` since ${timeOfDay(lastGood)}` : "");

export function setTrouble(name, present) {
  troubles[present ? "add" : "delete"](name);
  show();
}

/** "Connecting", "Live" or "Logged out". */
export function setPhase(next) {
  phase = next;
  if (next === "Logged out") troubles.clear();
  show();
}

export function setDrill(drill) {
  byId("drill").hidden = !drill;
  document.body.classList.toggle("drill", drill);
  show();
}

function show() {
  const worst = Object.keys(TROUBLES).find((name) => troubles.has(name));
  if (!worst && phase === "Live") lastGood = now();
  const [headline, detail] = worst ? TROUBLES[worst]() : [];
  patch(
    byId("alarm"),
    worst && [h("strong", headline), ` What you see may be out of date. ${detail}`],
  );
  const words = worst ? "Not live" : phase;
  const tone = worst ? "bad" : phase === "Live" ? "good" : "unknown";
  patch(byId("link"), h(`span.badge.${tone}`, words));
  document.body.classList.toggle("stale", Boolean(worst) || phase === "Connecting");
  const marks = [worst && "NOT LIVE", !byId("drill").hidden && "DRILL"];
  document.title = [...marks, "Hospital availability"].filter(Boolean).join(" · ");
}
