// Codes as words. A code that is not known here is spelt out, never dropped.

const SERVICES = new Map([
  ["airborneinfectionisolation", "Airborne isolation"],
  ["burnunit", "Burn"],
  ["cardiology.mi.stemi", "STEMI"],
  ["cardiology.mi.nonstemi", "Non-STEMI"],
  ["cardiology.telemetry", "Telemetry"],
  ["emergencydepartment", "Emergency"],
  ["hyperbaricchamber", "Hyperbaric"],
  ["intensivecare.adult", "Adult ICU"],
  ["intensivecare.neonatal", "Neonatal ICU"],
  ["intensivecare.pediatric", "Pediatric ICU"],
  ["traumacenter", "Trauma"],
  ["obgyn", "OB/GYN"],
  ["obgyn.withlabordelivery", "Labor, delivery"],
  ["obgyn.withoutlabordelivery", "OB/GYN, no delivery"],
]);

export function spelt(code) {
  const words = code
    .replace(/([a-z])([A-Z])(?=[a-z])/g, (_, end, start) => `${end} ${start.toLowerCase()}`)
    .replaceAll("_", " ")
    .replaceAll(".", ": ");
  return words.charAt(0).toUpperCase() + words.slice(1);
}

export const serviceName = (code) => SERVICES.get(code.toLowerCase()) ?? spelt(code);

/** The broker's sentences name a service by its code. This puts its name there. */
export function withServiceNames(words, services = []) {
  const codes = new Set(services.map(({ code }) => code));
  // Only where a subject stands: the same word in a hospital's reason is left as it was written.
  const subject =
    /(^Restricted: |^Stale: |^|, )(?:services\.)?([\w.]+?)(?:\.(beds|status))?(?=[ ,:]|$)/g;
  return words.replace(subject, (all, before, code, aspect) => {
    const isInReason = before === ", " && /^(?!Stale: ).*: /.test(words);
    if (!codes.has(code) || isInReason) return all;
    return before + [serviceName(code), aspect].filter(Boolean).join(" ");
  });
}

/** What a restriction does, such as "ED diversion" or "Burn closed". */
export function restrictionName({ what, level }) {
  if (what === "ed") return level === "advisory" ? "ED advisory" : "ED diversion";
  return `${serviceName(what)} closed`;
}

const ASKED = new Map([
  ["triage", "Triage counts"],
  ["ed", "ED traffic"],
]);

/** One of the things that a status request asks for. */
export const askedName = (code) => ASKED.get(code) ?? `${serviceName(code)} beds`;

export const isSameCode = (a = "", b = "") => a.toLowerCase() === b.toLowerCase();

/** A model's Text: its own words, or else its first translation. */
export const text = (value) => value?.text ?? value?.translations?.[0]?.text ?? "";

export const nameOf = (facility) => text(facility.name) || facility.id;

export function placeOf(facility) {
  const { city, county, state } = facility.organization?.addresses?.[0] ?? {};
  return [city ?? county, state].filter(Boolean).join(", ");
}

const numbers = new Intl.NumberFormat();
export const number = (value) => numbers.format(value).replace("-", "−");

export const counted = (count, one, many = `${one}s`) =>
  `${number(count)} ${count === 1 ? one : many}`;

/** Options for a list of services. The chosen one stays, even if nobody reports it any more. */
export function serviceOptions(totals, chosen, none) {
  const codes = totals.services.map(({ code }) => code).filter((c) => !isSameCode(c, chosen));
  const options = [...codes, ...(chosen ? [chosen] : [])].map((code) => [code, serviceName(code)]);
  return [["", none], ...options.sort((a, b) => a[1].localeCompare(b[1]))];
}
