// Codes as words. A code that is not known here is spelt out, never dropped.

/** @type {Map<string, string>} */
let serviceNames = new Map();

/**
 * The services' everyday names, by code in lower case. They come with the session.
 * @param {Session["service_names"]} names
 */
export function setServiceNames(names) {
  serviceNames = new Map(Object.entries(names));
}

/**
 * Such as "Adult care: step down" for `adultCare.stepDown`.
 * @param {string} code
 */
export function codeAsWords(code) {
  const words = code
    .replace(/([a-z])([A-Z])(?=[a-z])/g, (_, end, start) => `${end} ${start.toLowerCase()}`)
    .replaceAll("_", " ")
    .replaceAll(".", ": ");
  return words.charAt(0).toUpperCase() + words.slice(1);
}

/** @param {string} code */
export const serviceName = (code) => serviceNames.get(code.toLowerCase()) ?? codeAsWords(code);

/**
 * Replaces the service codes in one of the broker's sentences with their names.
 * @type {(words: string, services?: { code?: string }[]) => string}
 */
export function withServiceNames(words, services = []) {
  const codes = new Set(services.map(({ code }) => code));
  // Only the sentence's subjects are replaced. A hospital's reason is left as it was written.
  const subject =
    /(^Restricted: |^Stale: |^|, )(?:services\.)?([\w.]+?)(?:\.(beds|status))?(?=[ ,:]|$)/g;
  return words.replace(subject, (all, before, code, aspect) => {
    const isInReason = before === ", " && /^(?!Stale: ).*: /.test(words);
    if (!codes.has(code) || isInReason) return all;
    return before + [serviceName(code), aspect].filter(Boolean).join(" ");
  });
}

/**
 * What a restriction does, such as "ED diversion" or "Burn closed".
 * @param {{ what: string, level?: string }} restriction
 */
export function restrictionName({ what, level }) {
  if (what === "ed") return level === "advisory" ? "ED advisory" : "ED diversion";
  return `${serviceName(what)} closed`;
}

export const TRIAGE_NAMES = new Map([
  ["red", "Immediate (red)"],
  ["yellow", "Delayed (yellow)"],
  ["green", "Minor (green)"],
  ["black", "Expectant or dead (black)"],
]);

/** @param {string} code */
export const triageName = (code) => TRIAGE_NAMES.get(code) ?? codeAsWords(code);

const REQUESTED_ITEMS = new Map([
  ["triage", "Triage counts"],
  ["ed", "Ambulance status"],
]);

/**
 * One of the things that a status request asks for.
 * @param {string} code
 */
export const requestedItemName = (code) => REQUESTED_ITEMS.get(code) ?? `${serviceName(code)} beds`;

export const isSameCode = (a = "", b = "") => a.toLowerCase() === b.toLowerCase();

/**
 * The words of a reported text, or else those of its first translation.
 * @param {ReportedText} [value]
 */
export const text = (value) => value?.text ?? value?.translations?.[0]?.text ?? "";

/** @param {Facility} facility */
export const nameOf = (facility) => text(facility.name) || facility.id;

/** @param {Facility} facility */
export function placeOf(facility) {
  const { city, county, state } = facility.organization?.addresses?.[0] ?? {};
  return [city ?? county, state].filter(Boolean).join(", ");
}

const numbers = new Intl.NumberFormat();
/** @param {number} value */
export const number = (value) => numbers.format(value).replace("-", "−");

/** @type {(count: number, one: string, many?: string) => string} */
export const plural = (count, one, many = `${one}s`) =>
  `${number(count)} ${count === 1 ? one : many}`;

/**
 * Options for a list of services. The chosen one stays, even if nobody reports it any more.
 * @type {(totals: { services: { code: string }[] }, chosen?: string, none?: string) => string[][]}
 */
export function serviceOptions(totals, chosen, none = "") {
  const codes = totals.services.map(({ code }) => code).filter((code) => !isSameCode(code, chosen));
  const options = [...codes, ...(chosen ? [chosen] : [])].map((code) => [code, serviceName(code)]);
  return [["", none], ...options.sort((a, b) => a[1].localeCompare(b[1]))];
}

/**
 * The audit trail keeps HAVE's word "normal", and the board says "open" everywhere.
 * @param {string} change
 */
export const edChangeInWords = (change) =>
  change
    .replaceAll(/\b(is|was) normal\b/g, "$1 open")
    .replaceAll("in a state that HAVE does not list", "in an unlisted state");
