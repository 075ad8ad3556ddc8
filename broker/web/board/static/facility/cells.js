// One value of a facility: in full on its own page and in a search, or in brief for a row.

import * as show from "../common/badges.js";
import { ageNote, badge, colourTag, toneOfColour, worst } from "../common/badges.js";
import { age } from "../common/clock.js";
import { h } from "../common/dom.js";
import { codeAsWords, isSameCode, number, serviceName, text } from "../common/words.js";

export const TRAUMA = "traumaCenter";
export const TRIAGE_NAMES = new Map([
  ["red", "Immediate (red)"],
  ["yellow", "Delayed (yellow)"],
  ["green", "Minor (green)"],
  ["black", "Expectant or dead (black)"],
]);

export const absent = (meaning = "Not reported") => h("span.none", { title: meaning }, "–");

/** @type {(facility: Facility, code: string) => Service[]} */
export const wardsOf = (facility, code) =>
  (facility.services ?? []).filter((ward) => isSameCode(ward.code, code));

/** @type {(facility: FacilityStatus, code: string) => Availability | undefined} */
export const bedsOf = (facility, code) =>
  facility.availability.find((beds) => isSameCode(beds.code, code));

/**
 * What the hospital says of a service besides its count, such as "call first".
 * @type {(facility: Facility, code: string) => string[]}
 */
export const remarksOn = (facility, code) =>
  wardsOf(facility, code)
    .flatMap(({ status, beds, remarks }) => [
      status?.comment,
      status?.description,
      beds?.remarks,
      remarks,
    ])
    .map(text)
    .filter(Boolean);

/**
 * The reported colours. Green is left out: beside a bad status it would mislead.
 * @param {({ colour?: string } | undefined)[]} statuses
 */
const colours = (...statuses) =>
  [...new Set(statuses.flatMap((each) => each?.colour || []))].filter((each) => each !== "green");

/** @param {string[]} reportedColours */
const tags = (reportedColours) => reportedColours.map((colour) => colourTag(colour));

/** @type {(look: string | undefined, figure: Content, ...under: Content[]) => HTMLElement} */
const value = (look, figure, ...under) =>
  h("span.value", { class: look }, h("span.figure", figure), under);

/** @param {Content} words */
const small = (words) => words && h("small", " ", words);

/** @param {FacilityStatus} facility */
export function offload({ overdue, emergency_department: department, warnings = [] }) {
  if (!department?.offloads) return absent();
  return department.offloads.map((each) => {
    const { kind = "", minutes, state, as_of, was } = each;
    const figure = minutes === undefined ? "? min" : `${number(minutes)} min`;
    const start = `Offload ${kind}`.trim();
    const warning = warnings.find((one) => one.kind === "offload" && one.words.startsWith(start));
    let shown = h("b", figure);
    if (overdue) shown = h("s", figure);
    else if (warning) shown = badge(show.toneOfLevel(warning.level), figure);
    const words = [kind !== "land" && kind, state !== "normal" && state].filter(Boolean).join(", ");
    return h("span.offload", shown, small(words), tags(colours(each)), ageNote({ as_of, was }));
  });
}

/**
 * The longest wait, with the worst warning of any.
 * @param {FacilityStatus} facility
 */
export function briefOffload({ overdue, emergency_department: department, warnings = [] }) {
  if (!department?.offloads) return absent();
  const [longest] = department.offloads.toSorted((a, b) => (b.minutes ?? -1) - (a.minutes ?? -1));
  const warning = warnings.find(({ kind }) => kind === "offload");
  const figure = longest.minutes === undefined ? "?" : `${number(longest.minutes)} min`;
  if (overdue) return h("s.none", figure);
  if (warning) return badge(show.toneOfLevel(warning.level), figure);
  return [figure, longest.minutes !== undefined && ownAge(longest)];
}

/** @param {{ as_of?: string }} value */
const ownAge = ({ as_of }) => as_of && h("small.own-age", age(as_of));

/**
 * How many patients of one colour the ED can take. A closed ED's count is struck out.
 * @type {(facility: FacilityStatus, code: string) => HTMLElement}
 */
export function triage({ ambulances, overdue, emergency_department: department }, code) {
  const stated = (department?.triage ?? []).filter((each) => isSameCode(each.code, code));
  if (!stated.length) return absent();
  const counts = stated.map(({ count }) => count).filter((count) => count !== undefined);
  if (!counts.length) return value("unknown", "?", small(stated[0].was && "stale"));
  const count = Math.max(...counts);
  if (overdue || ambulances.state === "closed") return value("void", h("s", number(count)));
  return value(count > 0 ? "plain" : "zero", number(count), ownAge(stated[0]));
}

/** @param {FacilityStatus} facility */
export function trauma(facility) {
  const { overdue, status: own, adult_trauma, pediatric_trauma } = facility;
  // A trauma centre may also be reported as a service. If either is down, it takes no patient.
  const isDown = own?.is_ok === false || bedsOf(facility, TRAUMA)?.state === "not_ok";
  /** @type {(who: string, centre: TraumaCenter) => HTMLElement} */
  const line = (who, { level = "", status = {} }) => {
    let shown = badge("unknown", status.was ? "Stale" : "Not stated");
    if (level === "no trauma") return h("div", badge("unknown", "None"), small(who));
    if (status.is_ok === false || isDown) shown = show.closedBadge("Closed");
    else if (overdue) shown = badge("overdue", "Overdue");
    else if (status.is_ok) shown = badge(worst("good", toneOfColour(status.colour)), "OK");
    const words = [who, level.replace(/^level(?=\d)/, "level ")].filter(Boolean).join(", ");
    return h("div", shown, tags(colours(status)), h("small.note", words), ageNote(status));
  };
  if (!adult_trauma && !pediatric_trauma) return absent();
  return [
    adult_trauma && line("Adult", adult_trauma),
    pediatric_trauma && line("Pediatric", pediatric_trauma),
  ];
}

/**
 * A service's free beds. The broker has decided what counts; a colour can only make it worse.
 * @type {(facility: FacilityStatus, code: string) => Content}
 */
export function service(facility, code) {
  const beds = bedsOf(facility, code);
  if (isSameCode(code, TRAUMA) && (facility.adult_trauma || facility.pediatric_trauma)) {
    return [beds && count(facility, beds), trauma(facility)];
  }
  return beds ? count(facility, beds) : absent(`${serviceName(code)} is not reported`);
}

/** @type {(facility: FacilityStatus, beds: Availability) => HTMLElement} */
function count(facility, { code, state, free, over_capacity: over = 0, baseline }) {
  const wards = wardsOf(facility, code);
  const statuses = wards.map((ward) => ward.status);
  if (state === "overdue") {
    const last = wards.map((ward) => ward.beds?.available ?? "?").join(", ");
    return value("void", last === "?" ? last : h("s", last), small("old"));
  }
  const reportedColours = colours(...statuses);
  if (state === "not_ok") return value("closed", show.closedBadge("Closed"));
  const under = [tags(reportedColours), wards.map((ward) => ageNote(ward.beds))];
  if (state === "unknown") {
    // A service such as a catheter lab works without having beds.
    const isBedless = wards.every((ward) => !ward.beds) && statuses.some((each) => each?.is_ok);
    if (isBedless) return value("unknown", "?", small("working"), under);
    return value("unknown", "?", under);
  }
  /** @type {Partial<Record<Tone, string>>} */
  const look = { good: "plain", warn: "zero", bad: "strained" };
  const tone = worst(free ? "good" : "warn", ...reportedColours.map(toneOfColour));
  if (free) {
    const of = baseline !== undefined && h("small", ` of ${number(baseline)}`);
    return value(look[tone], [number(free), of], small(over > 0 && `${number(over)} over`), under);
  }
  if (over) return value(look[tone], [number(-over), small("over")], under);
  return value(look[tone], ["0", small("full")], under);
}

/**
 * A service on one line. A shape stands for a reported colour, which the opened row names.
 * @type {(facility: FacilityStatus, code: string) => Content}
 */
export function briefService(facility, code) {
  const beds = bedsOf(facility, code);
  if (!beds) return isSameCode(code, TRAUMA) ? briefTrauma(facility) : absent();
  const wards = wardsOf(facility, code);
  if (beds.state === "not_ok") return closedCell(facility);
  if (beds.state === "overdue") {
    const last = wards.map((ward) => ward.beds?.available ?? "?").join(", ");
    return value("void", last === "?" ? last : h("s", last));
  }
  if (beds.free === 0) return value("zero", number(-(beds.over_capacity ?? 0) || 0), ownAge(beds));
  const reported = colours(...wards.map((ward) => ward.status));
  const figure = beds.free === undefined ? "?" : number(beds.free);
  const mark =
    reported.length > 0 &&
    badge(worst(...reported.map(toneOfColour)), h("span.unseen", `${reported.join(", ")}: `));
  if (beds.free === undefined) return value("unknown", [mark, figure]);
  return value("plain", [mark, figure], ownAge(beds));
}

/**
 * Where the ED is closed, its badge is the row's only solid red.
 * @param {FacilityStatus} facility
 */
const closedCell = ({ ambulances }) =>
  h("span.closed-cell", { class: ambulances.state !== "closed" && "solid" }, "Closed");

/** @param {FacilityStatus} facility */
function briefTrauma(facility) {
  const centres = [facility.adult_trauma, facility.pediatric_trauma].flatMap((each) =>
    each && each.level !== "no trauma" ? each : [],
  );
  if (!centres.length) return absent();
  const down = centres.filter(({ status }) => status?.is_ok === false);
  if (down.length === centres.length || facility.status?.is_ok === false) {
    return closedCell(facility);
  }
  if (down.length) return badge("bad", "Part");
  if (facility.overdue || !centres.every(({ status }) => status?.is_ok))
    return value("unknown", "?");
  const tone = worst(...centres.map(({ status }) => toneOfColour(status?.colour)));
  return tone === "good" ? "OK" : badge(tone, "OK");
}

/** @type {(caption: Content, ...content: Content[]) => HTMLElement} */
const fact = (caption, ...content) => h("div.fact", h("span.caption", caption), h("div", content));

/**
 * Offload, trauma and triage, where the facility reports them.
 * @param {FacilityStatus} facility
 */
export function departmentFacts(facility) {
  const { offloads, triage: counts = [] } = facility.emergency_department ?? {};
  const codes = [...new Set(counts.map(({ code = "" }) => code))];
  return [
    offloads && fact("Offload", offload(facility)),
    (facility.adult_trauma || facility.pediatric_trauma) && fact("Trauma", trauma(facility)),
    codes.map((code) =>
      fact(TRIAGE_NAMES.get(code) ?? `Triage ${codeAsWords(code)}`, triage(facility, code)),
    ),
  ];
}

/** @param {FacilityStatus} facility */
export const serviceFacts = (facility) =>
  facility.availability
    .toSorted((a, b) => serviceName(a.code).localeCompare(serviceName(b.code)))
    .map((beds) => fact(serviceName(beds.code), count(facility, beds)));

/**
 * Each number is shown as it was reported. Only one that is plainly a number can be dialled.
 * @type {(facility: Facility, most?: number) => Content}
 */
export function phones(facility, most = Infinity) {
  const marks = new Map([
    ["extension", "ext. "],
    ["pin", "PIN "],
  ]);
  /** @param {Phone} phone */
  const isFax = ({ media = "", usage = "" }) => /fax/i.test(media + usage);
  const all = (facility.organization?.phones ?? []).toSorted(
    (a, b) => Number(isFax(a)) - Number(isFax(b)),
  );
  if (!all.length) return h("small.note", "No phone number");
  return all.slice(0, most).map(({ parts = [], media = "", usage, hours }) => {
    const written = parts
      .map(({ type = "", text = "" }) => (marks.get(type.toLowerCase()) ?? "") + text)
      .join(" ");
    const href = /^\+?[\d\s().-]+$/.test(written) && `tel:${written.replace(/[^\d+]/g, "")}`;
    const about = [usage, !/^(tele)?phone$/i.test(media) && media, hours].filter(Boolean);
    return h(
      "div.phone",
      href ? h("a", { href }, written) : h("b", written),
      small(about.join(", ")),
    );
  });
}
