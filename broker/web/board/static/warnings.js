// The worst that is known of a facility. The broker decides what that is; this only words it.

import { badge, toneOfLevel } from "./badges.js";
import { age, shortTime } from "./clock.js";
import { h } from "./dom.js";
import { facilityLink } from "./route.js";
import { text, withServiceNames } from "./words.js";

// These come from the kind, so a hospital's own text can never pass for one.
const MARKS = {
  overdue: "Overdue: nothing here is current",
  left_scope: "No longer relayed",
  refused: "Newer report refused",
  restored: "Restored from backup",
};
const AGED = ["overdue", "left_scope", "stale"];

function worded(facility, { kind, words }) {
  if (MARKS[kind]) return MARKS[kind];
  return withServiceNames(words.replace(/^RESTRICTED /, "Restricted: "), facility.services);
}

function item(facility, warning) {
  const { level, kind, as_of, until } = warning;
  const words = worded(facility, warning);
  const tone = AGED.includes(kind) ? "overdue" : toneOfLevel(level);
  return h(
    "li",
    level === "note" ? h("span.said", words) : badge(tone, words),
    until && h("small", ` until ${shortTime(until)}`),
    as_of && h("small", " ", age(as_of)),
  );
}

/** What a hospital wrote beside a status that raised no warning, such as "CT is down". */
function comments({ status, emergency_department: department, warnings = [] }) {
  const { status: own, traffic } = department ?? {};
  const written = [status?.comment, status?.description, own?.comment, own?.description];
  written.push(traffic?.reason, traffic?.description, traffic?.remarks);
  const lines = new Set(written.map((each) => text(each).split(/\s+/).join(" ").trim()));
  return [...lines]
    .filter((line) => line && !warnings.some(({ words }) => words.includes(line.slice(0, 100))))
    .map((line) => ({ level: "note", words: line.length > 200 ? `${line.slice(0, 199)}…` : line }));
}

/**
 * Worst first. `codes` are the services that have a cell beside this list. What a cell says in
 * full is not said twice. Past `most`, only the critical ones and the remarks are listed.
 */
export function warningList(facility, { codes, most = Infinity } = {}) {
  const isInCell = ({ kind, words }) =>
    kind === "offload" ||
    (kind === "over_capacity" &&
      codes.some((code) => words.toLowerCase().startsWith(`${code.toLowerCase()} `)));
  const all = [...(facility.warnings ?? []), ...comments(facility)].filter(
    (each) => !codes || !isInCell(each),
  );
  const shown = all.filter(({ level }, index) => level !== "warning" || index < most);
  const more = all.length - shown.length;
  if (!all.length) return undefined;
  return h(
    "ul.warnings",
    shown.map((warning) => item(facility, warning)),
    more > 0 && h("li", h("a", { href: facilityLink(facility.id) }, `and ${more} more`)),
  );
}

/** One word for the whole facility. Only one with nothing against it is "OK". */
export function verdict({ overdue, status = {}, warnings = [] }) {
  const has = (wanted) => warnings.some(({ level }) => level === wanted);
  if (status.is_ok === false && (status.restricted || !overdue)) return badge("bad", "Not OK");
  if (overdue) return badge("overdue", "Overdue");
  if (has("critical")) return badge("bad", "Limited");
  if (has("warning")) return badge("warn", "Caution");
  return status.is_ok ? badge("good", "OK") : badge("unknown", "Not stated");
}
