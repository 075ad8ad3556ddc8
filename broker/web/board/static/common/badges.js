// How each state looks. Every one has its own word and shape, so none depends on colour.

import { facilityLink } from "./address.js";
import { age, shortTime } from "./clock.js";
import { h } from "./dom.js";
import { nameOf, placeOf } from "./words.js";

/** @type {(tone: Tone, words: Content) => HTMLElement} */
export const badge = (tone, words) => h(`span.badge.${tone}`, words);

/**
 * Solid red, which is only for what cannot take a patient.
 * @param {Content} words
 */
export const closedBadge = (words) => h("span.badge.bad.solid", words);

/**
 * The tone and the word for each answer to "Can it take my ambulance?", worst first.
 * @type {Record<Ambulances["state"], [Tone, string]>}
 */
export const AMBULANCE_STATES = {
  closed: ["bad", "Closed"],
  advisory: ["warn", "Advisory"],
  unknown: ["unknown", "Unknown"],
  open: ["good", "Open"],
};

/**
 * `isOld` is for the last known status, which must not pass for an open door.
 * @type {(answer: { state: Ambulances["state"], cause?: string }, isOld?: boolean) => HTMLElement}
 */
export function ambulanceBadge({ state, cause }, isOld = false) {
  if (state === "closed") return closedBadge("Closed");
  if (state === "open" && isOld) return badge("unknown", "Was open");
  if (cause === "overdue") return badge("overdue", "Unknown");
  return badge(...AMBULANCE_STATES[state]);
}

/**
 * These causes are said even when the hospital gave a reason.
 * @type {Record<string, string | undefined>}
 */
const CAUSES = {
  not_ok: "Not OK",
  held_open: "Held open, asked to divert",
  overdue: "Overdue",
  stale: "ED status is too old",
  doubt: "ED status is in doubt",
  unstated: "ED not reported",
};

/** @param {{ cause?: string, reason?: string }} answer */
export function reasonInWords({ cause = "", reason = "" }) {
  if (cause === "colour" && /^(yellow|orange|red|black)$/.test(reason)) return `ED ${reason}`;
  return [CAUSES[cause], reason].filter(Boolean).join(": ");
}

/** @param {Ambulances} answer */
export function endInWords({ state, until }) {
  if (until) return `until ${shortTime(until)}`;
  return state === "closed" ? "no end given" : "";
}

/**
 * Such as "ED saturated, until 14:30". It is empty for an open ED.
 * @param {Ambulances} answer
 */
export const answerInWords = (answer) =>
  [reasonInWords(answer), endInWords(answer)].filter(Boolean).join(", ");

/** @param {(string | false | null | undefined)[]} lines */
export const notes = (...lines) =>
  [...new Set(lines)].filter(Boolean).map((line) => h("small.note", line));

/** @param {{ since: string, until?: string }} restriction */
export const restrictionTimes = ({ since, until }) =>
  `since ${shortTime(since)}, until ${until ? shortTime(until) : "it is ended"}`;

/**
 * The age of a value that is older than the rest of its facility, and what it said if stale.
 * @param {Pick<Status, "as_of" | "was" | "restricted">} value
 */
export function ageNote({ as_of, was, restricted } = {}) {
  if (restricted) return h("small.note", restrictionTimes(restricted));
  if (!as_of) return undefined;
  return h("small.note", { class: was && "old" }, was && `was ${was}, `, age(as_of));
}

/** @type {Tone[]} */
const WORST_FIRST = ["bad", "warn", "overdue", "unknown", "good"];

/** @param {Tone[]} tones */
export const worst = (...tones) => WORST_FIRST.find((tone) => tones.includes(tone)) ?? "unknown";

/** @type {(level: FacilityWarning["level"]) => Tone} */
export const toneOfLevel = (level) => (level === "critical" ? "bad" : "warn");

/**
 * A colour that HAVE does not list is a warning.
 * @type {(colour?: string) => Tone}
 */
export function toneOfColour(colour) {
  if (!colour || colour === "green") return "good";
  return ["red", "black"].includes(colour) ? "bad" : "warn";
}

/** @type {[Tone, string[]][]} */
const EVENT_TONES = [
  ["bad", ["closed", "not_ok", "down", "started", "extended", "late", "refused", "retired"]],
  ["warn", ["advisory", "other", "opened"]],
  ["overdue", ["overdue", "stale"]],
  ["good", ["normal", "up", "recovered", "answered"]],
];

/** @type {(event: Pick<RecentChange, "kind" | "action" | "level">) => Tone} */
export function toneOfEvent({ kind, action, level }) {
  if (kind === "request" && action === "closed") return "unknown";
  const [tone] = EVENT_TONES.find(([, actions]) => actions.includes(action)) ?? [];
  if (tone === "bad" && level === "advisory") return "warn";
  return tone ?? "unknown";
}

/**
 * A reported colour, drawn as that colour and with its word.
 * @type {(colour: string, words?: string) => HTMLElement}
 */
export const colourTag = (colour, words = colour) =>
  h("span.paint", { "data-colour": colour }, words);

/** @type {(facility: Facility) => Content} */
export const facilityTitle = (facility) => [
  h("a.name", { href: facilityLink(facility.id) }, nameOf(facility)),
  notes(placeOf(facility)),
];

/**
 * Only the hospital's own "OK" makes it good. A colour can make it worse.
 * @type {(status?: Status, overdue?: boolean) => Content}
 */
export function statusBadge({ is_ok, colour, was } = {}, overdue = false) {
  const word = is_ok ? "OK" : "Not OK";
  let shown = badge(worst("unknown", toneOfColour(colour)), was ? "Stale" : "Not stated");
  if (is_ok !== undefined) {
    shown = badge(worst(is_ok ? "good" : "bad", toneOfColour(colour)), word);
    if (overdue) shown = badge("overdue", `Was ${word}`);
  }
  return [shown, colour && colourTag(colour)];
}
