// How each state looks. Every one has its own word and shape, so none depends on colour.

import { age, shortTime } from "./clock.js";
import { h } from "./dom.js";
import { facilityLink } from "./address.js";
import { nameOf, number, placeOf } from "./words.js";

/** `tone` is good, warn, bad, unknown or overdue. */
export const badge = (tone, words) => h(`span.badge.${tone}`, words);

export const notes = (...lines) =>
  [...new Set(lines)].filter(Boolean).map((line) => h("small.note", line));

export const term = ({ since, until }) =>
  `since ${shortTime(since)}, until ${until ? shortTime(until) : "it is ended"}`;

/** The age of a value that is older than the rest of its facility, and what it said if stale. */
export function dated({ as_of, was, restricted } = {}) {
  if (restricted) return h("small.note", term(restricted));
  if (!as_of) return undefined;
  return h("small.note", { class: was && "old" }, was && `was ${was}, `, age(as_of));
}

export const ED = {
  normal: ["good", "Normal"],
  advisory: ["warn", "Advisory"],
  closed: ["bad", "Closed"],
  not_ok: ["bad", "Not OK"],
  other: ["warn", "Unlisted code"],
  unknown: ["unknown", "Not reported"],
  overdue: ["overdue", "Overdue"],
};

const BY_BADNESS = ["bad", "warn", "overdue", "unknown", "good"];
export const worst = (...tones) => BY_BADNESS.find((tone) => tones.includes(tone));

export const toneOfLevel = (level) => (level === "critical" ? "bad" : "warn");

/** A colour that HAVE does not list is a warning. */
export function toneOfColour(colour) {
  if (!colour || colour === "green") return "good";
  return ["red", "black"].includes(colour) ? "bad" : "warn";
}

const EVENT_TONES = {
  bad: ["closed", "not_ok", "down", "started", "extended", "late", "refused", "retired"],
  warn: ["advisory", "other", "opened"],
  overdue: ["overdue", "stale"],
  good: ["normal", "up", "recovered", "answered"],
};

export function toneOfEvent({ kind, action, level }) {
  if (kind === "request" && action === "closed") return "unknown";
  const tone = Object.keys(EVENT_TONES).find((each) => EVENT_TONES[each].includes(action));
  if (tone === "bad" && level === "advisory") return "warn";
  return tone ?? "unknown";
}

/** A reported colour, drawn as that colour and with its word. */
export const painted = (colour, words) =>
  h("span.paint", { "data-colour": colour }, typeof words === "string" ? words : colour);

export function title(facility, flag) {
  const link = h("a.name", { href: facilityLink(facility.id) }, nameOf(facility));
  return [link, h("small.note", placeOf(facility), flag && [" ", flag])];
}

/** Only the hospital's own "OK" makes it good. A colour can make it worse. */
export function status({ is_ok, colour, was } = {}, overdue = false) {
  const word = is_ok ? "OK" : "Not OK";
  let shown = badge(worst("unknown", toneOfColour(colour)), was ? "Stale" : "Not stated");
  if (is_ok !== undefined) {
    shown = badge(worst(is_ok ? "good" : "bad", toneOfColour(colour)), word);
    if (overdue) shown = badge("overdue", `Was ${word}`);
  }
  return [shown, colour && painted(colour)];
}

/** What a total could not count. */
export function leftOut({ overdue, not_ok, unknown, over_capacity }) {
  const parts = [
    ["overdue", overdue, "overdue"],
    ["bad", not_ok, "not OK"],
    ["unknown", unknown, "no count"],
    ["warn", over_capacity, "over"],
  ];
  return parts
    .filter(([, count]) => count)
    .map(([tone, count, words]) => h(`small.apart.${tone}`, `${number(count)} ${words}`));
}

export function totalFigure({ free, baseline }) {
  if (free === undefined) return h("span.figure.none", { title: "No count to add up" }, "?");
  const of = baseline !== undefined && ` of ${number(baseline)}`;
  return h("span.figure", { class: free ? "free" : "zero" }, number(free), h("small", " free", of));
}
