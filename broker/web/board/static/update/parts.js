// What the hospital's form shows of a facility, and the update that it sends. No DOM is here.
//
// The broker replaces a whole part at a time, so each part knows how to restate itself around
// the fields that were changed. A field's value is text, and "" is unknown.

import { codeAsWords, isSameCode, serviceName, text } from "../common/words.js";

/**
 * @typedef {object} Field One input of the form.
 * @property {string} key
 * @property {string} label
 * @property {string} value What the broker holds.
 * @property {string} [was] The value before it went stale.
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

export const TRIAGE_COLOURS = ["red", "yellow", "green", "black"];
const TRAFFIC = ["normal", "advisory", "closed"];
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
 * @param {string} name
 * @param {string} label
 * @param {Status | undefined} status
 * @param {(status: Status) => Update} wrap
 * @returns {Part}
 */
function statusPart(name, label, status, wrap) {
  return {
    name,
    fields: [{ key: name, label, value: written(status?.is_ok), was: status?.was }],
    notes: wordsOf(status),
    state: (typed) => wrap(restated(status, typed.get(name))),
  };
}

/** @type {(traffic?: Traffic) => Part} */
function trafficPart(traffic = {}) {
  const [name, why] = ["emergency_department.traffic", "traffic reason"];
  const isListed = TRAFFIC.includes(written(traffic.status)) && hasListedCodes(traffic);
  return {
    name,
    fields: [
      { key: name, label: "ED traffic", value: written(traffic.status), was: traffic.was },
      { key: why, label: "Reason", value: text(traffic.reason) },
    ],
    notes: [!TRAFFIC.includes(written(traffic.status)) && traffic.status, ...wordsOf(traffic)],
    state(typed) {
      const status = typed.get(name) ?? written(traffic.status);
      if (!TRAFFIC.includes(status))
        throw new RangeError("choose the ED's traffic for that reason");
      /** @type {Traffic} */
      const stated = status === traffic.status && isListed ? { ...traffic } : { status };
      if (typed.has(why)) stated.reason = asText(typed.get(why));
      return { emergency_department: { traffic: stated } };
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
    label: `${codeAsWords(code)} patients`,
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
  const key = (aspect, index) => `${aspect} ${index} ${code.toLowerCase()}`;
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
    })),
    notes: wards.flatMap(({ beds }) => [
      beds?.baseline !== undefined && `of ${beds.baseline} beds`,
      text(beds?.remarks),
    ]),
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
    traffic: trafficPart(department.traffic),
    department: statusPart("emergency_department.status", "ED status", department.status, (s) => ({
      emergency_department: { status: s },
    })),
    triage: triagePart(department.triage),
    facility: statusPart("status", "Whole facility", stated.status, (status) => ({ status })),
    remarks: remarksPart(stated),
  };
  const all = [...Object.values(single), ...services.flatMap((each) => [each.beds, each.status])];
  return { ...single, services, all };
}

/**
 * A part can be confirmed if it shows a value. Confirming covers the whole part, so one with a
 * stale field cannot be: that would bring back a value that the form shows as unknown.
 * @param {Part} part
 */
export const isConfirmable = ({ fields }) =>
  fields.some(({ value }) => value !== "") && !fields.some(({ was }) => was);

/**
 * Those of the latest parts that still say what the person saw.
 * @type {(seen: Part[], latest: Part[]) => Part[]}
 */
export function stillCorrect(seen, latest) {
  /** @param {Part} part */
  const shown = ({ name, fields, notes }) => JSON.stringify([name, fields, notes]);
  const confirmed = new Set(seen.filter(isConfirmable).map(shown));
  return latest.filter((part) => confirmed.has(shown(part)));
}

/** @type {(parts: Part[], typed: Typed) => Part[]} */
export const edited = (parts, typed) =>
  parts.filter((part) => part.fields.some(({ key }) => typed.has(key)));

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
