// What the hospital's form shows of a facility, and the update that it sends. No DOM is here.
//
// The broker replaces a whole part at a time, so each part knows how to restate itself around
// the fields that were changed. A field's value is text, and "" is unknown.

import { TRIAGE_NAMES, isSameCode, serviceName, text } from "../common/words.js";

/**
 * @typedef {object} Field One input of the form.
 * @property {string} key
 * @property {string} label
 * @property {string} value What the broker holds.
 * @property {string} [was] The value before it went stale.
 * @property {number} [baseline] For a count of free beds, the beds that there are.
 */

/** @typedef {Map<string, string>} Typed What the person has entered, by the field's key. */

/** @typedef {Omit<Partial<Facility>, "remarks"> & { remarks?: ReportedText | null }} Update */

/**
 * @typedef {object} Part
 * @property {string} name As in the facility's `parts`.
 * @property {Field[]} fields
 * @property {(string | false | undefined)[]} notes What else the part says, which cannot be edited.
 * @property {(typed: Typed) => Update} state The update that states this part with what was typed.
 */

const TRIAGE_COLOURS = [...TRIAGE_NAMES.keys()];
// An update that has any other code is refused, though a feed's report may have brought one.
const COLOURS = ["green", "yellow", "orange", "red", "black"];
const STABILITIES = ["stable", "improving", "deteriorating"];
// The broker adds these to what it shows. They are never sent back.
const AGE_FIELDS = ["as_of", "was"];

/** @param {string | number | boolean | undefined} value */
const written = (value) => String(value ?? "");

/** @type {<T>(value: T) => T} */
const withoutAges = (value) =>
  JSON.parse(JSON.stringify(value, (name, each) => (AGE_FIELDS.includes(name) ? undefined : each)));

/** @param {Pick<Status, "colour" | "stability">} value */
const hasListedCodes = ({ colour, stability } = {}) =>
  (!colour || COLOURS.includes(colour)) && (!stability || STABILITIES.includes(stability));

/** @param {Status & { remarks?: ReportedText }} value */
const wordsOf = ({ colour, stability, description, comment, remarks } = {}) =>
  [colour, stability, text(description), text(comment), text(remarks)].filter(Boolean);

/** @type {(typed?: string) => ReportedText | undefined} */
const asText = (typed = "") => (typed.trim() ? { text: typed.trim() } : undefined);

/** @type {(typed: string, label: string, least: number) => number | undefined} */
function count(typed, label, least) {
  const digits = typed.trim().replace("−", "-");
  if (digits === "") return undefined;
  if (!/^-?\d{1,6}$/.test(digits) || Number(digits) < least) {
    throw new RangeError(`${label} must be a whole number, or empty if it is not known`);
  }
  return Number(digits);
}

/**
 * A changed status drops the old colour and comment, because they explained the old one.
 * @type {(status?: Status, typed?: string) => Status}
 */
function restated(status, typed) {
  if (typed === undefined) return status ?? {};
  if (status && typed === written(status.is_ok) && hasListedCodes(status)) return status;
  return { is_ok: typed === "true" };
}

/**
 * A part that decides whether ambulances may come. It can be confirmed here, but only the control
 * for ambulances changes it.
 * @type {(name: string, label: string, shown?: Status & Traffic) => Part}
 */
function shownPart(name, label, shown = {}) {
  const working = shown.is_ok ? "OK" : "not OK";
  const value = shown.is_ok === undefined ? written(shown.status) : working;
  return {
    name,
    fields: [{ key: name, label, value, was: shown.was }],
    notes: [text(shown.reason), ...wordsOf(shown)],
    state: () => ({}),
  };
}

/** @type {(department: NonNullable<Facility["emergency_department"]>) => Part} */
function offloadPart({ offloads = [], offload_extensions }) {
  const [name, label] = ["emergency_department.offloads", "Offload time, in minutes"];
  const land = offloads.find(({ kind }) => kind === "land") ?? offloads.find(({ kind }) => !kind);
  const others = offloads.filter((each) => each !== land);
  return {
    name,
    fields: [{ key: name, label, value: written(land?.minutes), was: land?.was }],
    notes: [
      land?.state === "delayed" && "delayed",
      ...others.map(({ kind, minutes, was }) => `${kind}: ${was ?? `${minutes ?? "?"} min`}`),
    ],
    state(typed) {
      const minutes = count(typed.get(name) ?? "", label, 0);
      // "Delayed" and its colour still hold if the wait has grown.
      const hasGrown = (minutes ?? -1) >= (land?.minutes ?? Infinity);
      const kept = hasGrown && land?.state === "delayed" && hasListedCodes(land) ? land : {};
      const stated = [{ ...kept, kind: "land", minutes }, ...others];
      return { emergency_department: { offloads: stated, offload_extensions } };
    },
  };
}

/** @type {(counts?: TriageCount[]) => Part} */
function triagePart(counts = []) {
  /** @type {(code: string) => TriageCount} */
  const of = (code) => counts.find((each) => each.code === code) ?? { code };
  /** @type {(code: string) => Field} */
  const field = (code) => ({
    key: `triage ${code}`,
    label: TRIAGE_NAMES.get(code) ?? code,
    value: written(of(code).count),
    was: of(code).was,
  });
  /** @param {TriageCount} count */
  const isListed = ({ code = "" }) => TRIAGE_COLOURS.includes(code);
  const others = counts.filter((each) => !isListed(each));
  return {
    name: "emergency_department.triage",
    fields: TRIAGE_COLOURS.map(field),
    notes: [...others.map((e) => `${e.code}: ${e.count ?? "?"}`), ...counts.flatMap(wordsOf)],
    state(typed) {
      const triage = TRIAGE_COLOURS.map((code) => {
        const { key, label, value } = field(code);
        return { ...of(code), count: count(typed.get(key) ?? value, label, 0) };
      });
      return { emergency_department: { triage: triage.filter((e) => e.count !== undefined) } };
    },
  };
}

/**
 * Several wards may share a code. A part then has a field for each of them.
 * @type {(code: string, wards: Service[]) => { code: string, beds: Part, status: Part }}
 */
function serviceParts(code, wards) {
  /** @param {number} index */
  const label = (index) => {
    if (wards.length === 1) return serviceName(code);
    return `${serviceName(code)} ${index + 1} (${text(wards[index].name)})`;
  };
  /** @type {(aspect: string, index: number) => string} */
  const key = (aspect, index) =>
    `${aspect} ${code.toLowerCase()} ${wards.length > 1 ? label(index) : ""}`;
  // The broker tells wards apart by name. Stating a name replaces these other fields too.
  /** @param {number} index */
  const identity = (index) => {
    const { name, external_codes, extensions, period } = wards[index];
    return wards.length === 1 ? { code } : { code, name, external_codes, extensions, period };
  };
  /** @type {Part} */
  const beds = {
    name: `services.${code}.beds`,
    fields: wards.map(({ beds }, index) => ({
      key: key("beds", index),
      label: `${label(index)}: free beds`,
      value: written(beds?.available),
      was: beds?.was,
      baseline: beds?.baseline,
    })),
    notes: wards.map(({ beds }) => text(beds?.remarks)),
    state: (typed) => ({
      services: beds.fields.map(({ key, label, value }, index) => ({
        ...identity(index),
        beds: { ...wards[index].beds, available: count(typed.get(key) ?? value, label, -Infinity) },
      })),
    }),
  };
  /** @type {Part} */
  const status = {
    name: `services.${code}.status`,
    fields: wards.map(({ status }, index) => ({
      key: key("status", index),
      label: `${label(index)}: status`,
      value: written(status?.is_ok),
      was: status?.was,
    })),
    notes: wards.flatMap(({ status, capacity, remarks }) => [
      ...wordsOf(status),
      capacity?.value && `capacity ${capacity.value} ${capacity.uom ?? ""}`,
      text(remarks),
    ]),
    state: (typed) => ({
      services: wards.map(({ status, capacity, remarks }, index) => ({
        ...identity(index),
        capacity,
        remarks,
        status: restated(status, typed.get(key("status", index))),
      })),
    }),
  };
  return { code, beds, status };
}

/** @type {(facility: Facility) => Part} */
function remarksPart({ remarks, services_remarks }) {
  return {
    name: "remarks",
    fields: [{ key: "remarks", label: "Remarks", value: text(remarks) }],
    notes: [text(services_remarks)],
    state: (typed) => ({
      remarks: asText(typed.get("remarks")) ?? null,
      services_remarks,
    }),
  };
}

/**
 * `more` are the codes of services to offer, besides those that the facility has.
 * @param {Facility} stated
 * @param {string[]} more
 */
export function partsOf(stated, more = []) {
  const department = stated.emergency_department ?? {};
  const wards = (stated.services ?? []).filter((ward) => ward.code);
  const codes = [...wards.flatMap((ward) => ward.code ?? []), ...more].filter(
    (code, index, all) => all.findIndex((other) => isSameCode(code, other)) === index,
  );
  const services = codes.map((code) => {
    const alike = wards.filter((ward) => isSameCode(ward.code, code));
    return serviceParts(code, alike.length ? alike : [{}]);
  });
  const single = {
    traffic: shownPart("emergency_department.traffic", "Ambulances", department.traffic),
    department: shownPart("emergency_department.status", "ED", department.status),
    facility: shownPart("status", "Hospital", stated.status),
    offload: offloadPart(department),
    triage: triagePart(department.triage),
    remarks: remarksPart(stated),
  };
  const all = [...Object.values(single), ...services.flatMap((each) => [each.beds, each.status])];
  return { ...single, services, all };
}

/** @param {Part} part */
export const isStale = ({ fields }) => fields.some(({ was }) => was);

/**
 * Confirming covers the whole part and brings back what is stale, so a part with a stale field is
 * confirmed only if the person ticks it.
 * @param {Part} part
 */
export const isConfirmable = (part) =>
  part.fields.some(({ value }) => value !== "") && !isStale(part);

/**
 * Those of the latest parts that still say what the person saw.
 * @type {(seen: Part[], latest: Part[]) => Part[]}
 */
export function stillCorrect(seen, latest) {
  /** @param {Part} part */
  const shown = ({ name, fields, notes }) => JSON.stringify([name, fields, notes]);
  const confirmed = new Set(seen.map(shown));
  return latest.filter((part) => confirmed.has(shown(part)));
}

/** @type {(parts: Part[], typed: Typed) => Part[]} */
export const edited = (parts, typed) =>
  parts.filter((part) => part.fields.some((field) => isChanged(field, typed)));

/** @type {(one: string, other: string) => boolean} */
export const isSameValue = (one, other) => one.trim().replace("−", "-") === other.trim();

/** @type {(field: Field, typed: Typed) => boolean} */
export const isChanged = ({ key, value }, typed) => !isSameValue(typed.get(key) ?? value, value);

/**
 * The body of a PATCH that states these parts. Throws RangeError for a box that is wrong.
 * @type {(parts: Part[], typed: Typed) => Update}
 */
export function updateOf(parts, typed) {
  /** @type {Update} */
  const body = {};
  /** @type {Map<string | undefined, Service[]>} */
  const wardsByCode = new Map();
  for (const part of parts) {
    const { services = [], emergency_department, ...rest } = part.state(typed);
    Object.assign(body, rest);
    if (emergency_department) {
      body.emergency_department = { ...body.emergency_department, ...emergency_department };
    }
    for (const [index, ward] of services.entries()) {
      const wards = wardsByCode.get(ward.code) ?? [];
      wards[index] = { ...wards[index], ...ward };
      wardsByCode.set(ward.code, wards);
    }
  }
  if (wardsByCode.size) body.services = [...wardsByCode.values()].flat();
  return withoutAges(body);
}
