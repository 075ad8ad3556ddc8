// The worst that is known of a facility. The broker decides what that is; this only words it.

import { badge, toneOfColour, toneOfLevel } from "../common/badges.js";
import { remarksOn } from "./cells.js";
import { age, shortTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { facilityLink } from "../common/address.js";
import { serviceName, text, withServiceNames } from "../common/words.js";

// These come from the kind, so a hospital's own text can never pass for one.
const MARKS = {
  overdue: "Overdue: nothing here is current",
  left_scope: "No longer relayed",
  refused: "Newer report refused",
  restored: "Restored from backup",
};
const JOINED = ["facility", "ed", "trauma", "service", "operation"];
const AGED = ["overdue", "left_scope", "stale"];

function worded(facility, { kind, words }) {
  if (MARKS[kind]) return MARKS[kind];
  return withServiceNames(words.replace(/^RESTRICTED /, "Restricted: "), facility.services);
}

function item({ level, kind, words, as_of, until }) {
  const tone = AGED.includes(kind) ? "overdue" : toneOfLevel(level);
  return h(
    "li",
    level === "note" ? h("span.said", words) : badge(tone, words),
    until && h("small", ` until ${shortTime(until)}`),
    as_of && h("small", " ", age(as_of)),
  );
}

/** What a hospital wrote beside a status that raised no warning, such as "CT is down". */
function comments(facility, codes) {
  const { status, emergency_department: department, warnings = [] } = facility;
  const { status: own, traffic } = department ?? {};
  const written = [status?.comment, status?.description, own?.comment, own?.description];
  written.push(traffic?.reason, traffic?.description, traffic?.remarks);
  const ofTrauma = ({ status } = {}) => [status?.comment, status?.description].map(text);
  const bySubject = [
    ["", written.map(text)],
    ["Adult trauma: ", ofTrauma(facility.adult_trauma)],
    ["Pediatric trauma: ", ofTrauma(facility.pediatric_trauma)],
    ...codes.map((code) => [`${serviceName(code)}: `, remarksOn(facility, code)]),
  ];
  const lines = bySubject.flatMap(([subject, said]) =>
    said
      .map((each) => each.split(/\s+/).join(" ").trim())
      .filter((line) => line && !warnings.some(({ words }) => words.includes(line.slice(0, 100))))
      .map((line) => subject + line),
  );
  return [...new Set(lines)].map((line) => ({
    level: "note",
    words: line.length > 200 ? `${line.slice(0, 199)}…` : line,
  }));
}

/** Whether a cell beside the list says all of it. One that gives a reason never does. */
function isInCell({ kind, words, level }, codes) {
  if (kind === "offload") return true;
  if (words.includes(": ") || level === "note") return false;
  const isOf = (code) => words.toLowerCase().startsWith(`${code.toLowerCase()} `);
  // One ward of several may be down while the cell counts the others.
  const isShown = kind === "over_capacity" || (kind === "service" && !words.endsWith("not OK"));
  return (isShown && codes.some(isOf)) || (kind === "ed" && /^ED (yellow|advisory)$/.test(words));
}

/** Warnings that differ only in their subject become one: "ED closed, Burn not OK: Evacuated". */
function joined(facility, warnings) {
  const parted = warnings.map((warning, index) => {
    const words = worded(facility, warning);
    const [, subject, reason] = words.match(/^(.*?)(: .*)?$/s);
    const { level, as_of, kind } = warning;
    const canJoin = reason && JOINED.includes(kind);
    return { ...warning, subject, reason, key: canJoin ? [level, as_of, reason].join() : index };
  });
  return [...Map.groupBy(parted, ({ key }) => key).values()].map((group) => ({
    ...group[0],
    words: group.map(({ subject }) => subject).join(", ") + (group[0].reason ?? ""),
  }));
}

/**
 * Worst first. `codes` are the services that have a cell beside this list. Past `most`, only the
 * critical ones and the remarks are listed. `remarked` are the services whose remarks to add.
 */
export function warningList(facility, { codes, most = Infinity, remarked = [] } = {}) {
  const stated = [...(facility.warnings ?? []), ...comments(facility, remarked)];
  const all = joined(
    facility,
    stated.filter((each) => !codes || facility.overdue || !isInCell(each, codes)),
  );
  const shown = all.filter(({ level }, index) => level !== "warning" || index < most);
  const more = all.length - shown.length;
  if (!all.length) return undefined;
  return h(
    "ul.warnings",
    shown.map(item),
    more > 0 && h("li", h("a", { href: facilityLink(facility.id) }, `and ${more} more`)),
  );
}

/** One word for the whole facility. Only one with nothing against it is "OK". */
export function verdict({ overdue, status = {}, warnings = [] }) {
  const has = (wanted) => warnings.some(({ level }) => level === wanted);
  if (status.is_ok === false && (status.restricted || !overdue)) return badge("bad", "Not OK");
  if (overdue) return badge("overdue", "Overdue");
  if (has("critical")) return h("span.badge.bad.partly", "Limited");
  if (has("warning") || toneOfColour(status.colour) !== "good") return badge("warn", "Caution");
  return status.is_ok ? badge("good", "OK") : badge("unknown", "Not stated");
}
