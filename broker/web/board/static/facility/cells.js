// One value of a facility, as a cell: the same on the board, in a search and on its own page.

import { ED, badge, dated, painted, toneOfColour, toneOfLevel, worst } from "../common/badges.js";
import { h } from "../common/dom.js";
import { isSameCode, number, serviceName, text } from "../common/words.js";

export const TRAUMA = "traumaCenter";
export const TRIAGE = ["red", "yellow", "green", "black"];

export const absent = (meaning = "Not reported") => h("span.none", { title: meaning }, "–");

export const wardsOf = (facility, code) =>
  (facility.services ?? []).filter((ward) => isSameCode(ward.code, code));

export const bedsOf = (facility, code) =>
  facility.availability.find((beds) => isSameCode(beds.code, code));

/** What the hospital says of a service besides its count, such as "call first". */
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

/** Green beside a good word adds nothing, and beside a bad one it would mislead. */
const colours = (...statuses) =>
  [...new Set(statuses.map((each) => each?.colour))].filter((each) => each && each !== "green");

const value = (look, figure, ...under) =>
  h("span.value", { class: look }, h("span.figure", figure), under);

const small = (words) => words && h("small", " ", words);

export function emergency({ ed, emergency_department: { status, traffic } = {} }) {
  const reported = traffic?.status;
  if (ed === "overdue") {
    return [badge("unknown", "Unknown"), reported && h("small.note", `was ${reported}`)];
  }
  let [tone, words] = ED[ed];
  if (ed === "other") words = reported;
  if (ed === "unknown") words = traffic?.was ? "Stale" : "Unknown";
  const shades = colours(traffic, status);
  tone = worst(tone, ...shades.map(toneOfColour));
  return [badge(tone, words), shades.map(painted), dated(ed === "not_ok" ? status : traffic)];
}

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
    return h(
      "span.offload",
      shown,
      small(words),
      colours(each).map(painted),
      dated({ as_of, was }),
    );
  });
}

/** How many patients of one colour the ED can take. That of a closed ED is struck out. */
export function triage({ ed, overdue, emergency_department: department }, code) {
  const stated = (department?.triage ?? []).filter((each) => isSameCode(each.code, code));
  if (!stated.length) return absent();
  const counts = stated.map(({ count }) => count).filter((count) => count !== undefined);
  if (!counts.length) return value("unknown", "?", small(stated[0].was && "stale"));
  const count = Math.max(...counts);
  if (overdue || ["closed", "not_ok"].includes(ed)) {
    return value("void", h("s", number(count)), small(overdue ? "old" : "shut"));
  }
  return value(count > 0 ? "plain" : "zero", number(count), dated(stated[0]));
}

export function trauma(facility) {
  const { overdue, status: own, adult_trauma, pediatric_trauma } = facility;
  // A trauma centre may also be reported as a service. If either is down, it takes no patient.
  const isDown = own?.is_ok === false || bedsOf(facility, TRAUMA)?.state === "not_ok";
  const centres = Object.entries({ Adult: adult_trauma, Pediatric: pediatric_trauma });
  const line = ([who, { level = "", status = {} }]) => {
    let shown = badge("unknown", status.was ? "Stale" : "Not stated");
    if (level === "no trauma") return h("div", badge("unknown", "None"), small(who));
    if (status.is_ok === false || isDown) shown = badge("bad", "Not OK");
    else if (overdue) shown = badge("overdue", "Overdue");
    else if (status.is_ok) shown = badge(worst("good", toneOfColour(status.colour)), "OK");
    const words = [who, level.replace(/^level(?=\d)/, "level ")].filter(Boolean).join(", ");
    return h("div", shown, colours(status).map(painted), h("small.note", words), dated(status));
  };
  const lines = centres.filter(([, centre]) => centre).map(line);
  return lines.length ? lines : absent();
}

/** A service's free beds. The broker has decided what counts; a colour can only make it worse. */
export function service(facility, code) {
  const beds = bedsOf(facility, code);
  if (isSameCode(code, TRAUMA) && (facility.adult_trauma || facility.pediatric_trauma)) {
    return [beds && count(facility, beds), trauma(facility)];
  }
  return beds ? count(facility, beds) : absent(`${serviceName(code)} is not reported`);
}

function count(facility, { code, state, free, over_capacity: over, baseline }) {
  const wards = wardsOf(facility, code);
  const statuses = wards.map((ward) => ward.status);
  if (state === "overdue") {
    const last = wards.map((ward) => ward.beds?.available ?? "?").join(", ");
    return value("void", last === "?" ? last : h("s", last), small("old"));
  }
  const shades = colours(...statuses);
  if (state === "not_ok") return value("closed", "Not OK", shades.map(painted));
  const under = [shades.map(painted), wards.map((ward) => dated(ward.beds))];
  if (state === "unknown") {
    // A service such as a catheter lab works without having beds.
    const isBedless = wards.every((ward) => !ward.beds) && statuses.some((each) => each?.is_ok);
    if (isBedless) return value("unknown", "?", small("working"), under);
    return value("unknown", "?", under);
  }
  const look = { good: "free", warn: "zero", bad: "strained" };
  const tone = worst(free ? "good" : "warn", ...shades.map(toneOfColour));
  if (free) {
    const of = baseline !== undefined && h("small", `/${number(baseline)}`);
    return value(look[tone], [number(free), of], small(over && `${number(over)} over`), under);
  }
  if (over) return value(look[tone], [number(-over), small("over")], under);
  return value(look[tone], ["0", small("full")], under);
}

/** Each number is shown as it was reported. Only one that is plainly a number can be dialled. */
export function phones(facility, most = Infinity) {
  const marks = new Map([
    ["extension", "ext. "],
    ["pin", "PIN "],
  ]);
  const isFax = ({ media = "", usage = "" }) => /fax/i.test(media + usage);
  const all = (facility.organization?.phones ?? []).toSorted((a, b) => isFax(a) - isFax(b));
  if (!all.length) return h("small.note", "No phone number");
  return all.slice(0, most).map(({ parts = [], media, usage, hours }) => {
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
