// Any part of a report as nested lists. It knows few names, so a new field shows by itself.

import { statusBadge } from "../common/badges.js";
import { dateAndTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { codeAsWords, number } from "../common/words.js";

const MOMENTS = new Set([
  "start",
  "end",
  "last_update",
  "received",
  "as_of",
  "remarks_as_of",
  "since",
  "until",
]);
const NAMES = new Map([
  ["uom", "Unit"],
  ["pos", "Position"],
  ["list_uri", "List"],
  ["srs_name", "Reference system"],
]);

/** @param {string} key */
export const heading = (key) =>
  NAMES.get(key) ?? codeAsWords(key).replace(/\b(id|uri)\b/i, (w) => w.toUpperCase());

/** @type {(value: unknown, key?: string, overdue?: boolean) => Content} */
export function outline(value, key = "", overdue = false) {
  if (Array.isArray(value)) {
    if (typeof value[0] !== "object") return value.join(", ");
    return value.map((item) => h("div.item", outline(item, key, overdue)));
  }
  if (typeof value === "boolean") return value ? "Yes" : "No";
  if (typeof value === "number") return Number.isInteger(value) ? number(value) : String(value);
  if (typeof value === "string") return MOMENTS.has(key) ? dateAndTime(value) : value;
  if (typeof value !== "object" || value === null) return undefined;
  if (isText(value)) {
    const translations = value.translations?.map(({ language, text }) =>
      h("small.note", language && `${language}: `, text),
    );
    return [value.text, translations];
  }
  if (key !== "status") return entries(value, overdue);
  const { is_ok, colour, ...rest } = /** @type {Status} */ (value);
  return [statusBadge({ is_ok, colour, was: rest.was }, overdue), entries(rest, overdue)];
}

/** @type {(value: object) => value is ReportedText} */
const isText = (value) =>
  Object.keys(value).every((name) => name === "text" || name === "translations");

/** @type {(value: object, overdue: boolean) => Content} */
function entries(value, overdue) {
  const rows = Object.entries(value).map(([key, each]) => [
    h("dt", heading(key)),
    h("dd", outline(each, key, overdue)),
  ]);
  return rows.length > 0 && h("dl", rows);
}
