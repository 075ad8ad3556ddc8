// The worst that is known of a facility. The broker decides what that is; this only words it.

import { facilityLink } from "../common/address.js";
import { badge, toneOfColour, toneOfLevel } from "../common/badges.js";
import { age, shortTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { serviceName, text, withServiceNames } from "../common/words.js";
import { remarksOn } from "./cells.js";

/**
 * These words depend only on the kind, so a hospital's own text can never imitate them.
 * @type {Record<string, string | undefined>}
 */
const FIXED_WORDS = {
  overdue: "Overdue: nothing here is current",
  left_scope: "No longer relayed",
  refused: "Newer report refused",
  restored: "Restored from backup",
};
const JOINABLE_KINDS = ["facility", "ed", "trauma", "service", "operation"];
const AGE_KINDS = ["overdue", "left_scope", "stale"];

/** @type {(facility: Facility, warning: FacilityWarning) => string} */
function describe(facility, { kind, words }) {
  return (
    FIXED_WORDS[kind] ??
    withServiceNames(words.replace(/^RESTRICTED /, "Restricted: "), facility.services)
  );
}

/** @param {FacilityWarning} warning */
function item({ level, kind, words, as_of, until }) {
  const tone = AGE_KINDS.includes(kind) ? "overdue" : toneOfLevel(level);
  return h(
    "li",
    level === "note" ? h("span.said", words) : badge(tone, words),
    until && h("small", ` until ${shortTime(until)}`),
    as_of && h("small", " ", age(as_of)),
  );
}

/**
 * What a hospital wrote beside a status that raised no warning, such as "CT is down".
 * @type {(facility: FacilityStatus, codes: string[]) => FacilityWarning[]}
 */
function comments(facility, codes) {
  const { status, emergency_department: department, warnings = [] } = facility;
  const { status: own, traffic } = department ?? {};
  const written = [status?.comment, status?.description, own?.comment, own?.description];
  written.push(traffic?.reason, traffic?.description, traffic?.remarks);
  /** @param {TraumaCenter} centre */
  const ofTrauma = ({ status } = {}) => [status?.comment, status?.description].map(text);
  /** @type {[string, string[]][]} */
  const bySubject = [
    ["", written.map(text)],
    ["Adult trauma: ", ofTrauma(facility.adult_trauma)],
    ["Pediatric trauma: ", ofTrauma(facility.pediatric_trauma)],
  ];
  for (const code of codes) bySubject.push([`${serviceName(code)}: `, remarksOn(facility, code)]);
  const lines = bySubject.flatMap(([subject, remarks]) =>
    remarks
      .map((each) => each.split(/\s+/).join(" ").trim())
      .filter((line) => line && !warnings.some(({ words }) => words.includes(line.slice(0, 100))))
      .map((line) => subject + line),
  );
  return [...new Set(lines)].map((line) => ({
    level: "note",
    kind: "comment",
    words: line.length > 200 ? `${line.slice(0, 199)}…` : line,
  }));
}

/**
 * Whether a cell beside the list already shows this warning. No cell shows a reason.
 * @type {(warning: FacilityWarning, codes: string[]) => boolean}
 */
function isInCell({ kind, words, level }, codes) {
  if (kind === "offload") return true;
  if (words.includes(": ") || level === "note") return false;
  /** @param {string} code */
  const isOf = (code) => words.toLowerCase().startsWith(`${code.toLowerCase()} `);
  // One ward of several may be down while the cell counts the others.
  const isShown = kind === "over_capacity" || (kind === "service" && !words.endsWith("not OK"));
  return (isShown && codes.some(isOf)) || (kind === "ed" && /^ED (yellow|advisory)$/.test(words));
}

/**
 * Warnings that differ only in their subject become one: "ED closed, Burn not OK: Evacuated".
 * @type {(facility: Facility, warnings: FacilityWarning[]) => FacilityWarning[]}
 */
function joinAlike(facility, warnings) {
  const parted = warnings.map((warning, index) => {
    const words = describe(facility, warning);
    const [, subject, reason] = words.match(/^(.*?)(: .*)?$/s) ?? [];
    const { level, as_of, kind } = warning;
    const canJoin = reason && JOINABLE_KINDS.includes(kind);
    return { ...warning, subject, reason, key: canJoin ? [level, as_of, reason].join() : index };
  });
  return [...Map.groupBy(parted, ({ key }) => key).values()].map((group) => ({
    ...group[0],
    words: group.map(({ subject }) => subject).join(", ") + (group[0].reason ?? ""),
  }));
}

/**
 * The facility's warnings, worst first.
 * @param {FacilityStatus} facility
 * @param {object} options
 * @param {string[]} [options.codes] The services that have a cell beside this list.
 * @param {number} [options.most] After this many, only critical warnings and remarks are listed.
 * @param {string[]} [options.remarked] The services whose remarks are added.
 */
export function warningList(facility, { codes, most = Infinity, remarked = [] } = {}) {
  const stated = [...(facility.warnings ?? []), ...comments(facility, remarked)];
  const all = joinAlike(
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

/**
 * One word for the whole facility. Only one with nothing against it is "OK".
 * @param {FacilityStatus} facility
 */
export function overallStatus({ overdue, status = {}, warnings = [] }) {
  /** @param {FacilityWarning["level"]} wanted */
  const has = (wanted) => warnings.some(({ level }) => level === wanted);
  if (status.is_ok === false && (status.restricted || !overdue)) return badge("bad", "Not OK");
  if (overdue) return badge("overdue", "Overdue");
  if (has("critical")) return h("span.badge.bad.partly", "Limited");
  if (has("warning") || toneOfColour(status.colour) !== "good") return badge("warn", "Caution");
  return status.is_ok ? badge("good", "OK") : badge("unknown", "Not stated");
}
