// The worst that is known of a facility. The broker decides what that is; this only words it.

import { badge, reasonInWords, toneOfColour, toneOfLevel } from "../common/badges.js";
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
const JOINABLE_KINDS = ["facility", "ed", "trauma", "service", "operation", "restriction"];
const BOTH_CENTRES = /Adult trauma (closed|not OK), Pediatric trauma \1/;
const SHAPE_WIDTH = 5; // In characters, with the gap before it.
const PHONE = globalThis.matchMedia?.("(max-width: 760px)");
const ALL_CLOSED = "Whole facility closed";
const AGE_KINDS = ["overdue", "left_scope", "stale"];

/** @type {(facility: Facility, warning: FacilityWarning) => string} */
function describe(facility, { kind, words }) {
  const plain = kind === "restriction" ? words.replace(/^RESTRICTED ([^:]*)/, "$1 closed") : words;
  return FIXED_WORDS[kind] ?? withServiceNames(plain, facility.services);
}

/** @param {FacilityWarning} warning */
const toneOf = ({ kind, level }) => (AGE_KINDS.includes(kind) ? "overdue" : toneOfLevel(level));

/** @param {FacilityWarning} warning */
function item(warning) {
  const { level, words, as_of, until } = warning;
  return h(
    "li",
    level === "note" ? h("span.said", words) : badge(toneOf(warning), words),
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
  return isShown && codes.some(isOf);
}

/**
 * The warnings without what the answer for ambulances says already.
 * @type {(facility: FacilityStatus, warnings: FacilityWarning[]) => FacilityWarning[]}
 */
function besidesAnswer({ ambulances, status, emergency_department: department }, warnings) {
  const { state, cause, reason: given = "" } = ambulances;
  const others = warnings.flatMap((warning) => {
    const { kind, level, words } = warning;
    if (kind === "overdue" && cause === "overdue") return [];
    if (!JOINABLE_KINDS.includes(kind)) return warning;
    const unmarked = words.replace(/^(RESTRICTED|HELD OPEN) /, "");
    const [, subject, reason = ""] = unmarked.match(/^(.*?)(?:: (.*))?$/s) ?? [];
    const isRepeated = given.includes(reason.replace(/\.\.\.$/, ""));
    if (kind === "ed" || (kind === "restriction" && subject.startsWith("ED "))) {
      return isRepeated ? [] : { ...warning, kind: "ed", words: unmarked };
    }
    if (!isRepeated || status?.is_ok !== false) return warning;
    return /^Facility\b/.test(subject) ? { level, kind, words: ALL_CLOSED } : [];
  });
  // An advisory does not say how bad it is, and a red or black does.
  const colour = [department?.traffic, department?.status]
    .map((each) => each?.colour ?? "")
    .find((each) => toneOfColour(each) === "bad");
  if (!colour || state === "closed" || given === colour) return others;
  return [{ level: "warning", kind: "ed", words: `ED ${colour}` }, ...others];
}

/**
 * Warnings that differ only in their subject become one: "ED closed, Burn not OK: Evacuated".
 * @type {(facility: Facility, warnings: FacilityWarning[]) => FacilityWarning[]}
 */
function joinAlike(facility, warnings) {
  const parted = warnings.map((warning, index) => {
    const words = describe(facility, warning);
    const [, subject, reason] = words.match(/^(.*?)(: .*)?$/s) ?? [];
    const { level, as_of, until, kind } = warning;
    const canJoin = reason && JOINABLE_KINDS.includes(kind);
    return {
      ...warning,
      subject,
      reason,
      key: canJoin ? [level, as_of, until, reason].join() : index,
    };
  });
  return [...Map.groupBy(parted, ({ key }) => key).values()].map((group) => ({
    ...group[0],
    words:
      group
        .map(({ subject }) => subject)
        .join(", ")
        .replace(BOTH_CENTRES, "Trauma $1") + (group[0].reason ?? ""),
  }));
}

/**
 * The facility's warnings, worst first, to stand beside its answer for ambulances.
 * @param {FacilityStatus} facility
 * @param {object} options
 * @param {string[]} [options.codes] The services that have a cell beside this list.
 * @param {string[]} [options.remarked] The services whose remarks are added.
 */
function warningsOf(facility, { codes, remarked = [] }) {
  const reason = facility.ambulances.reason ?? "";
  const remarks = comments(facility, remarked).filter(({ words }) => !reason.includes(words));
  const stated = [...besidesAnswer(facility, facility.warnings ?? []), ...remarks];
  return joinAlike(
    facility,
    stated.filter((each) => !codes || facility.overdue || !isInCell(each, codes)),
  );
}

/** @type {(facility: FacilityStatus, options?: Parameters<typeof warningsOf>[1]) => Content} */
export function warningList(facility, options = {}) {
  const all = warningsOf(facility, options);
  return all.length > 0 && h("ul.warnings", all.map(item));
}

/**
 * The notes of a row: the answer's reason, what is closed, and as many other warnings as fit in
 * `room` characters. The rest are counted. A wall cannot be opened, so it names every critical one.
 * @param {FacilityStatus} facility
 * @param {{ codes: string[], medium: string, room: number }} options
 */
export function warningLine(facility, { codes, medium, room }) {
  const { until, reason: given } = facility.ambulances;
  // A phone shows no counts in a row, so there the notes must not leave anything to them.
  const hasCells = medium === "paper" || !PHONE.matches;
  let all = warningsOf(facility, { codes: hasCells ? codes : undefined, remarked: codes });
  let why = reasonInWords(facility.ambulances);
  if (all.some(({ words }) => words === ALL_CLOSED)) {
    all = all.filter(({ words }) => words !== ALL_CLOSED);
    why = [ALL_CLOSED, given].filter(Boolean).join(": ");
  }
  const answer = [why, until && `until ${shortTime(until)}`].filter(Boolean).join(", ");
  const reason = answer && h("li.reason", answer);
  if (medium === "paper") return h("ul.warnings", reason, all.map(item));

  /** @param {FacilityWarning} warning */
  const width = ({ words }) => words.length + SHAPE_WIDTH;
  const isRoomy = all.reduce((sum, each) => sum + width(each), answer.length) <= room;
  const ordered = all.toSorted((a, b) => Number(isClosure(b)) - Number(isClosure(a)));
  /** @type {FacilityWarning[]} */
  const shown = [];
  let isTight = false; // The reason and a closure then take a line each, as neither may be cut.
  let left = room - answer.length - (isRoomy ? 0 : SHAPE_WIDTH);
  for (const { level, kind, words } of ordered) {
    const isShortened = !isRoomy && JOINABLE_KINDS.includes(kind);
    const brief = { level, kind, words: isShortened ? words.split(": ")[0] : words };
    left -= width(brief);
    const isUrgent = isClosure(brief) && !why.startsWith(ALL_CLOSED);
    const isFirst = !shown.length && (!answer || isUrgent);
    if (left < 0 && !isFirst && !(medium === "wall" && level === "critical")) break;
    shown.push(brief);
    isTight = Boolean(answer) && left < 0;
  }
  const [next] = ordered.slice(shown.length);
  const more = `+${all.length - shown.length}`;
  return h(
    "ul.warnings",
    {
      class: isTight && "tight",
      title: [answer, ...all.map(({ words }) => words)].filter(Boolean).join("\n"),
    },
    reason,
    shown.map(item),
    next && h("li.more", next.level === "note" ? more : badge(toneOf(next), more)),
  );
}

/**
 * Whether something takes no patient at all, which matters more than a colour.
 * @param {FacilityWarning} warning
 */
const isClosure = ({ level, words }) =>
  level === "critical" && /(closed|not OK)$/.test(words.split(": ")[0]);
