// What the hospital's form shows of a facility, and the update that it sends. No DOM is here.
//
// The broker replaces a whole part at a time, so each part knows how to restate itself around
// the fields that were changed. A field's value is text, and "" is unknown.

import { isSameCode, serviceName, spelt, text } from "../common/words.js";

export const TRIAGE = ["red", "yellow", "green", "black"];
const TRAFFIC = ["normal", "advisory", "closed"];
// An update that has any other code is refused, though a feed's report may have brought one.
const LISTED = {
  colour: ["green", "yellow", "orange", "red", "black"],
  stability: ["stable", "improving", "deteriorating"],
};
const MARKS = ["as_of", "was"];

const written = (value) => String(value ?? "");
const withoutMarks = (value) =>
  JSON.parse(JSON.stringify(value, (name, each) => (MARKS.includes(name) ? undefined : each)));
const hasListedCodes = (value = {}) =>
  Object.entries(LISTED).every(([name, codes]) => !value[name] || codes.includes(value[name]));
const wordsOf = ({ colour, stability, description, comment, remarks } = {}) =>
  [colour, stability, text(description), text(comment), text(remarks)].filter(Boolean);

function count(typed, label, least) {
  const digits = typed.trim().replace("−", "-");
  if (digits === "") return undefined;
  if (!/^-?\d{1,6}$/.test(digits) || Number(digits) < least) {
    throw new RangeError(`${label} must be a whole number, or empty if it is not known`);
  }
  return Number(digits);
}

/** The old colour and comment explain the old answer, so they go with it. */
function restated(status, typed) {
  if (typed === undefined) return status ?? {};
  if (typed === written(status?.is_ok) && hasListedCodes(status)) return status;
  return { is_ok: typed === "true" };
}

function statusPart(name, label, status, wrap) {
  return {
    name,
    held: status,
    fields: [{ key: name, label, value: written(status?.is_ok), was: status?.was }],
    notes: wordsOf(status),
    isConfirmable: status?.is_ok !== undefined && hasListedCodes(status),
    state: (typed) => wrap(restated(status, typed.get(name))),
  };
}

function trafficPart(traffic = {}) {
  const [name, why] = ["emergency_department.traffic", "traffic reason"];
  const isListed = TRAFFIC.includes(traffic.status) && hasListedCodes(traffic);
  return {
    name,
    held: traffic,
    fields: [
      { key: name, label: "ED traffic", value: written(traffic.status), was: traffic.was },
      { key: why, label: "Reason", value: text(traffic.reason) },
    ],
    notes: [!TRAFFIC.includes(traffic.status) && traffic.status, ...wordsOf(traffic)],
    isConfirmable: isListed,
    state(typed) {
      const status = typed.get(name) ?? traffic.status;
      if (!TRAFFIC.includes(status))
        throw new RangeError("choose the ED's traffic for that reason");
      const stated = status === traffic.status && isListed ? { ...traffic } : { status };
      if (typed.has(why)) stated.reason = typed.get(why).trim() || undefined;
      return { emergency_department: { traffic: stated } };
    },
  };
}

function triagePart(counts = []) {
  const of = (code) => counts.find((each) => each.code === code) ?? { code };
  const field = (code) => ({
    key: `triage ${code}`,
    label: `${spelt(code)} patients`,
    value: written(of(code).count),
    was: of(code).was,
  });
  const isListed = ({ code }) => TRIAGE.includes(code);
  const others = counts.filter((each) => !isListed(each));
  return {
    name: "emergency_department.triage",
    held: counts,
    fields: TRIAGE.map(field),
    notes: [...others.map((e) => `${e.code}: ${e.count ?? "?"}`), ...counts.flatMap(wordsOf)],
    isConfirmable:
      counts.some((each) => each.count !== undefined) &&
      TRIAGE.map(of).filter((each) => counts.includes(each)).length === counts.length,
    state(typed) {
      const triage = TRIAGE.map((code) => {
        const { key, label, value } = field(code);
        return { ...of(code), count: count(typed.get(key) ?? value, label, 0) };
      });
      return { emergency_department: { triage: triage.filter((e) => e.count !== undefined) } };
    },
  };
}

/** Several wards may share a code. A part then has a field for each of them. */
function serviceParts(code, wards) {
  const label = (index) => {
    if (wards.length === 1) return serviceName(code);
    return `${serviceName(code)} ${index + 1} (${text(wards[index].name)})`;
  };
  const key = (aspect, index) => `${aspect} ${index} ${code.toLowerCase()}`;
  // The broker tells wards apart by name, and a name is one part with these other fields.
  const identity = (index) => {
    const { name, external_codes, extensions, period } = wards[index];
    return wards.length === 1 ? { code } : { code, name, external_codes, extensions, period };
  };
  const beds = {
    name: `services.${code}.beds`,
    held: wards.map((ward) => ward.beds),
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
    isConfirmable: wards.some((ward) => ward.beds?.available !== undefined),
    state: (typed) => ({
      services: beds.fields.map(({ key, label, value }, index) => ({
        ...identity(index),
        beds: { ...wards[index].beds, available: count(typed.get(key) ?? value, label, -Infinity) },
      })),
    }),
  };
  const status = {
    name: `services.${code}.status`,
    held: wards.map(({ status, capacity, remarks }) => ({ status, capacity, remarks })),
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
    isConfirmable: wards.every((w) => w.status?.is_ok !== undefined && hasListedCodes(w.status)),
    state: (typed) => ({
      services: status.held.map((held, index) => ({
        ...identity(index),
        ...held,
        status: restated(held.status, typed.get(key("status", index))),
      })),
    }),
  };
  return { code, beds, status };
}

function remarksPart({ remarks, services_remarks }) {
  return {
    name: "remarks",
    held: [remarks, services_remarks],
    fields: [{ key: "remarks", label: "Remarks", value: text(remarks) }],
    notes: [text(services_remarks)],
    isConfirmable: Boolean(remarks),
    state: (typed) => ({
      remarks: typed.has("remarks") ? typed.get("remarks").trim() || null : remarks,
      services_remarks,
    }),
  };
}

/** `more` are the codes of services to offer, besides those that the facility has. */
export function partsOf(stated, more = []) {
  const department = stated.emergency_department ?? {};
  const wards = (stated.services ?? []).filter((ward) => ward.code);
  const codes = [...wards.map((ward) => ward.code), ...more].filter(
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

/** Those of the latest parts that still say what the person saw. */
export function stillCorrect(seen, latest) {
  const said = (part) => JSON.stringify(withoutMarks([part.held]));
  const saw = new Map(seen.filter((part) => part.isConfirmable).map((p) => [p.name, said(p)]));
  return latest.filter((part) => part.isConfirmable && saw.get(part.name) === said(part));
}

export const edited = (parts, typed) =>
  parts.filter((part) => part.fields.some(({ key }) => typed.has(key)));

/** The body of a PATCH that states these parts. Throws RangeError for a box that is wrong. */
export function updateOf(parts, typed) {
  const body = {};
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
  return withoutMarks(body);
}
