// One value of a facility, as a cell: the same on the board, in a search and on its own page.

import {
  ED_STATES,
  ageNote,
  badge,
  colourTag,
  toneOfColour,
  toneOfLevel,
  worst,
} from "../common/badges.js";
import { h } from "../common/dom.js";
import { isSameCode, number, serviceName, text } from "../common/words.js";

export const TRAUMA = "traumaCenter";
export const TRIAGE_COLOURS = ["red", "yellow", "green", "black"];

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
export function emergency({ ed, emergency_department: { status, traffic } = {} }) {
  const reported = traffic?.status;
  if (ed === "overdue") {
    return [badge("unknown", "Unknown"), reported && h("small.note", `was ${reported}`)];
  }
  let [tone, words] = ED_STATES[ed];
  if (ed === "other") words = reported ?? words;
  if (ed === "unknown") words = traffic?.was ? "Stale" : "Unknown";
  const reportedColours = colours(traffic, status);
  tone = worst(tone, ...reportedColours.map(toneOfColour));
  return [badge(tone, words), tags(reportedColours), ageNote(ed === "not_ok" ? status : traffic)];
}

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
    else if (warning) shown = badge(toneOfLevel(warning.level), figure);
    const words = [kind !== "land" && kind, state !== "normal" && state].filter(Boolean).join(", ");
    return h("span.offload", shown, small(words), tags(colours(each)), ageNote({ as_of, was }));
  });
}

/**
 * How many patients of one colour the ED can take. A closed ED's count is struck out.
 * @type {(facility: FacilityStatus, code: string) => HTMLElement}
 */
export function triage({ ed, overdue, emergency_department: department }, code) {
  const stated = (department?.triage ?? []).filter((each) => isSameCode(each.code, code));
  if (!stated.length) return absent();
  const counts = stated.map(({ count }) => count).filter((count) => count !== undefined);
  if (!counts.length) return value("unknown", "?", small(stated[0].was && "stale"));
  const count = Math.max(...counts);
  if (overdue || ["closed", "not_ok"].includes(ed)) {
    return value("void", h("s", number(count)), small(overdue ? "old" : "shut"));
  }
  return value(count > 0 ? "plain" : "zero", number(count), ageNote(stated[0]));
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
    if (status.is_ok === false || isDown) shown = badge("bad", "Not OK");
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
  if (state === "not_ok") return value("closed", "Not OK", tags(reportedColours));
  const under = [tags(reportedColours), wards.map((ward) => ageNote(ward.beds))];
  if (state === "unknown") {
    // A service such as a catheter lab works without having beds.
    const isBedless = wards.every((ward) => !ward.beds) && statuses.some((each) => each?.is_ok);
    if (isBedless) return value("unknown", "?", small("working"), under);
    return value("unknown", "?", under);
  }
  /** @type {Partial<Record<Tone, string>>} */
  const look = { good: "free", warn: "zero", bad: "strained" };
  const tone = worst(free ? "good" : "warn", ...reportedColours.map(toneOfColour));
  if (free) {
    const of = baseline !== undefined && h("small", `/${number(baseline)}`);
    return value(look[tone], [number(free), of], small(over > 0 && `${number(over)} over`), under);
  }
  if (over) return value(look[tone], [number(-over), small("over")], under);
  return value(look[tone], ["0", small("full")], under);
}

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
