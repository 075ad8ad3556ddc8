// How each state looks. Every one has its own word and shape, so none depends on colour.

import { age, shortTime } from "./clock.js";
import { h } from "./dom.js";
import { facilityLink } from "./route.js";
import { isSameCode, nameOf, number, placeOf, serviceName, spelt, text } from "./words.js";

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
  other: ["unknown", "Other"],
  unknown: ["unknown", "Not reported"],
  overdue: ["overdue", "Overdue"],
};

export function title(facility) {
  const link = h("a.name", { href: facilityLink(facility.id) }, nameOf(facility));
  return [link, notes(placeOf(facility))];
}

export function status(stated = {}, overdue = false) {
  const { is_ok, colour, description, comment, stability, was } = stated;
  const word = is_ok === undefined ? "" : is_ok ? "OK" : "Not OK";
  const words = [word, colour === "green" && is_ok ? "" : colour].filter(Boolean).join(", ");
  const remarks = [
    stated.restricted?.reason,
    text(comment),
    text(description),
    stability !== "stable" && stability,
  ];
  // A restriction is about now, however old the reports are.
  if (overdue && !stated.restricted)
    return [badge(...ED.overdue), notes(words && `was ${words}`, ...remarks)];
  // Only the hospital's own "OK" makes it good. A colour can make it worse.
  const strained = colour && colour !== "green";
  const tone = is_ok === false ? "bad" : strained ? "warn" : is_ok ? "good" : "unknown";
  const unknown = was ? "Stale" : "Not stated";
  return [badge(tone, spelt(words) || unknown), dated(stated), notes(...remarks)];
}

/** With any operation that is not OK: HAVE 1.0 reports a lockdown or a full house there. */
export function overall(facility) {
  const troubles = (facility.operations ?? []).filter(({ status }) => status?.is_ok === false);
  const words = ({ name, kind, status }) =>
    `${facility.overdue ? "was: " : ""}${text(name) || kind || "Operation"}: ${text(status.comment) || "not OK"}`;
  const shown = status(facility.status, facility.overdue);
  return [shown, marks(facility), restrictions(facility), notes(...troubles.map(words))];
}

/** Those on trauma and services. The ED's and the facility's own are under their status. */
function restrictions({ adult_trauma, pediatric_trauma, services = [] }) {
  const named = [
    ["Trauma", adult_trauma],
    ["Trauma", pediatric_trauma],
    ...services.map((ward) => [serviceName(ward.code ?? ""), ward]),
  ];
  const restricted = new Map(
    named.filter(([, each]) => each?.status?.restricted).map(([n, e]) => [n, e.status.restricted]),
  );
  return [...restricted].map(([name, each]) =>
    h("div.restriction", badge("bad", `${name} closed`), notes(each.reason, term(each))),
  );
}

/** What the broker says of a facility. It never comes from the hospital's own words. */
function marks({ marks: { refused, restored, left_scope } = {} }) {
  return [
    refused && h("div", badge("warn", "Newer report refused")),
    restored && h("div", badge("warn", "Restored from backup")),
    left_scope && h("div", badge("overdue", "No longer relayed")),
  ];
}

const wardsOf = (facility, code) => facility.services.filter((ward) => isSameCode(ward.code, code));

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

export function emergency({ ed, emergency_department: { status, traffic } = {} }) {
  const reported = traffic?.status;
  if (ed === "overdue") return [badge("unknown", "Unknown"), notes(reported && `was ${reported}`)];
  const [tone, word] = ED[ed];
  const why = traffic?.restricted && { text: traffic.restricted.reason };
  const texts = [why, traffic?.reason, traffic?.description, status?.comment, status?.description];
  let words = ed === "other" ? reported : word;
  if (ed === "unknown" && traffic?.was) words = "Stale";
  const cause = ed === "not_ok" ? status : traffic;
  return [badge(tone, words), dated(cause), notes(...texts.map(text))];
}

export function offload({ overdue, emergency_department: department }) {
  if (!department?.offloads) return h("span.none", { title: "Not reported" }, "–");
  return department.offloads.map(({ kind, minutes, state, as_of, was }) =>
    h(
      "span.offload",
      { class: overdue ? "old" : state === "delayed" && "delayed" },
      h(overdue ? "s" : "b", minutes === undefined ? "? min" : `${number(minutes)} min`),
      h("small", [kind !== "land" && kind, state !== "normal" && state].filter(Boolean).join(", ")),
      dated({ as_of, was }),
    ),
  );
}

/** One entry of a facility's `availability`. The broker has decided what counts. */
export function beds(facility, { code, state, free, over_capacity: over, baseline }) {
  const wards = wardsOf(facility, code);
  const ages = wards.map((ward) =>
    dated(state === "not_ok" ? { as_of: ward.status?.as_of } : ward.beds),
  );
  const isStale = wards.some((ward) => ward.beds?.was);
  const chip = (look, figure, meaning) =>
    h(
      `span.beds.${look}`,
      { title: [`${serviceName(code)}: ${meaning}`, ...remarksOn(facility, code)].join("\n") },
      h("span.figure", figure),
      " ",
      h("span.service", serviceName(code)),
      state !== "overdue" && ages,
    );
  if (state === "not_ok") return chip("closed", "Not OK", "no bed counts as free");
  if (state === "unknown") return chip("unknown", "?", isStale ? "stale" : "no count reported");
  if (state === "overdue") {
    const last = wards.map((ward) => ward.beds?.available ?? "?").join(", ");
    return chip(
      "overdue",
      [last === "?" ? last : h("s", last), h("small", " old")],
      "overdue, so not counted",
    );
  }
  const of = baseline !== undefined && h("small", `/${number(baseline)}`);
  if (free) {
    const elsewhere = over && h("small", ` ${number(over)} over`);
    return chip("free", [number(free), of, elsewhere], `${free} free`);
  }
  if (over) return chip("zero", [number(-over), h("small", " over")], `${over} beyond capacity`);
  return chip("zero", ["0", h("small", " full")], "no free bed");
}

export const updated = (facility) => age(facility.last_update);

/** What a total could not count. */
export function leftOut({ overdue, not_ok, unknown, over_capacity }) {
  const parts = [
    ["overdue", overdue, "overdue"],
    ["bad", not_ok, "not OK"],
    ["unknown", unknown, "no count"],
    ["warn", over_capacity, "over capacity"],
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
