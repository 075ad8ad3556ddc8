// What an upload will and will not change of one hospital, in words. No DOM is here.

import { serviceName, text, triageName } from "../common/words.js";

const UNKNOWN = "unknown";

/**
 * @typedef {object} Line
 * @property {string} label
 * @property {string} now
 * @property {string} next What it will be, or what the file says if that is not taken.
 * @property {"changes" | "same" | "not taken"} outcome
 */

/**
 * Each value that the facility states, by its label.
 * @param {Facility} facility
 */
function valuesOf({ status, services = [], emergency_department: ed = {}, remarks }) {
  /** @type {Map<string, string>} */
  const values = new Map();
  /** @type {(label: string, value: string | number | undefined) => void} */
  const add = (label, value = UNKNOWN) => {
    // Several wards may share a code.
    values.set(label, [values.get(label), value].filter((each) => each !== undefined).join(", "));
  };
  /** @type {(label: string, status?: Status) => void} */
  const addStatus = (label, status) => {
    if (!status) return;
    if (status.is_ok === undefined) add(label, UNKNOWN);
    else add(label, status.is_ok ? "OK" : "not OK");
  };
  addStatus("Hospital", status);
  addStatus("ED", ed.status);
  if (ed.traffic) add("ED status", ed.traffic.status);
  if (ed.traffic?.reason) add("Reason", text(ed.traffic.reason));
  for (const { kind, minutes } of ed.offloads ?? []) {
    add(kind === "air" ? "Air offload minutes" : "Offload minutes", minutes);
  }
  for (const { code = "", count } of ed.triage ?? []) add(triageName(code), count);
  for (const { code = "", beds, status } of services) {
    const name = serviceName(code);
    const isOnlyTotal = beds?.available === undefined && beds?.baseline !== undefined;
    if (beds && !isOnlyTotal) add(`${name}: free beds`, beds.available);
    if (beds?.baseline !== undefined) add(`${name}: beds in all`, beds.baseline);
    addStatus(name, status);
  }
  if (remarks) add("Remarks", text(remarks));
  return values;
}

/**
 * A line for each value that the file gives, or that would change because of it.
 * @type {(compared: Pick<Comparison["facilities"][number], "given" | "before" | "after">) => Line[]}
 */
export function linesOf(compared) {
  const [given, before, after] = [compared.given, compared.before, compared.after].map(valuesOf);
  /** @type {Line[]} */
  const lines = [];
  for (const label of new Set([...given.keys(), ...before.keys(), ...after.keys()])) {
    const [now, next] = [before.get(label) ?? UNKNOWN, after.get(label) ?? UNKNOWN];
    const wanted = given.get(label);
    if (now !== next) lines.push({ label, now, next, outcome: "changes" });
    else if (wanted === now) lines.push({ label, now, next, outcome: "same" });
    else if (wanted) lines.push({ label, now, next: wanted, outcome: "not taken" });
  }
  return lines;
}
