// An event's text for a person. What is stored has codes, ids and UTC, for programs to rely on.

import { shortDateAndTime } from "../common/clock.js";
import {
  codeAsWords,
  edChangeInWords,
  requestedItemName,
  restrictionName,
  serviceName,
} from "../common/words.js";
import { rolesInWords } from "./access.js";

/** @typedef {Pick<AuditEvent, "kind" | "action" | "text">} Told */

const TIME = /\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:\d\d)/g;
const GRANT = /, ((?:(?:admin|coordinate|manage|publish|subscribe)(?:, )?)+) for (.*); sees (\w+)/;
/** @type {Record<string, string | undefined>} */
const FIELDS = {
  "emergency_department.traffic": "ambulance status",
  "emergency_department.status": "ED status",
  "emergency_department.offloads": "offload time",
  "emergency_department.triage": "triage counts",
  status: "hospital status",
  organization: "contact details",
  location: "place on the map",
  position: "place on the map",
  parent_id: "parent hospital",
  aliases: "other ids",
  name_wins: "which name is shown",
  overdue_after: "when it is overdue",
  remarks_as_of: "time of the remarks",
};
/** @type {Record<string, string | undefined>} */
const SEES = { own: "only these", region: "their regions", all: "every hospital" };

/** @param {string} name */
function partName(name) {
  const [, code, aspect] = name.match(/^services\.(.+?)(?:\.(beds|status))?$/) ?? [];
  if (code) return [serviceName(code), aspect].filter(Boolean).join(" ");
  return FIELDS[name] ?? codeAsWords(name).toLowerCase();
}

/** @param {string} name */
const countName = (name) => (name.startsWith("triage ") ? codeAsWords(name) : serviceName(name));

/**
 * Rewrites each item of a list that may end in "and 3 more".
 * @type {(list: string, rewrite: (item: string) => string) => string}
 */
function eachOf(list, rewrite) {
  const [, items = "", rest = ""] = list.match(/^(.*?)( and \d+ more)?$/) ?? [];
  return items.split(", ").map(rewrite).join(", ") + rest;
}

/**
 * The ids that a change of access names.
 * @param {Told} event
 */
export const idsIn = ({ kind, text }) =>
  (kind === "access" && text.match(GRANT)?.[2].split(", ")) || [];

/**
 * Only the broker's own words are rewritten. A reason or a title stays as it was typed.
 * @param {Told} event
 * @param {(id: string) => string} nameOf
 */
export function eventInWords(event, nameOf = (id) => id) {
  return withoutCodes(event, nameOf).replace(TIME, (time) =>
    Number.isNaN(Date.parse(time)) ? time : shortDateAndTime(time),
  );
}

/** @type {(event: Told, nameOf: (id: string) => string) => string} */
function withoutCodes({ kind, text }, nameOf) {
  switch (kind) {
    case "beds":
      return `Free: ${eachOf(text, (item) => item.replace(/^.*(?= \S+ to \S+$)/, countName))}`;
    case "service":
      return text.replace(/^.*(?= is (not OK|OK again|unknown; it was not OK)$)/, serviceName);
    case "ed":
      return edChangeInWords(text);
    case "report":
    case "stale":
    case "registry":
      return text.replace(
        /^(Changed|Stale|Registration changed): (.*)/,
        (_, what, list) => `${what}: ${eachOf(list, partName)}`,
      );
    case "restriction":
      return text.replace(/^Restriction of (.*?) \((closed|advisory)\)/, (_, what, level) => {
        if (what === "the ED") return restrictionName({ what: "ed", level });
        return `Closure of ${what === "facility" ? "the hospital" : serviceName(what)}`;
      });
    case "request":
      return text
        .replace(/(?<=\. Asked for )[^ ]+(, [^ ]+)*(?= by \S+$)/, (list) =>
          eachOf(list, requestedItemName),
        )
        .replace(/(?<=\. Sent so far: )(?!.*\. ).*$/, (list) =>
          eachOf(list, (item) => item.replace(/(?<=^\d+ ).*/, serviceName)),
        );
    case "access":
      return text.replace(GRANT, (_, roles, places, sees) => {
        const may = rolesInWords(roles.split(", ")).toLowerCase();
        const where = eachOf(places, nameOf).replace(/^(every|no) facility$/, "$1 hospital");
        const reads = roles.includes("subscribe") && where !== "every hospital";
        return `. May ${may}, for ${where}${reads ? `; sees ${SEES[sees]}` : ""}`;
      });
    default:
      return text;
  }
}
