// How far a facility has got with a status request, as badges.

import { badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { number } from "../common/words.js";

/** @type {Record<RequestedFacility["state"], Tone>} */
const TONES = { answered: "good", acknowledged: "warn", waiting: "unknown", late: "bad" };
const NAMES = { answered: "Answered", acknowledged: "Seen", waiting: "Waiting", late: "Late" };
const STATES = /** @type {RequestedFacility["state"][]} */ (Object.keys(TONES));

/** @param {RequestedFacility["state"]} state */
export const stateBadge = (state) => badge(TONES[state], NAMES[state]);

/** @param {StatusRequest["totals"]} totals */
export function stateCounts(totals) {
  const badges = STATES.filter((state) => totals[state]).map((state) =>
    badge(TONES[state], `${number(totals[state])} ${NAMES[state].toLowerCase()}`),
  );
  return h("div.counts", badges);
}
