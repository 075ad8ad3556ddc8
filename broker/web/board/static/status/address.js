// What the board's address says: which facilities, and which columns.

import { isSameCode } from "../common/words.js";

const DEFAULT_SERVICES = globalThis.innerWidth >= 1700 ? 6 : 4;
const MAX_SERVICES = 30;
// These parameters are about the view. The others are filters, and go to the API as they are.
const VIEW = ["after", "sort", "columns", "wall", "sound"];
// These filters narrow only the table, so that no search can hide a closed ED.
const TABLE_ONLY = ["q", "ambulances", "ed", "overdue", "service", "free", "working", "care"];

/** @type {(params: Params, names: string[]) => Params} */
const without = (params, names) =>
  Object.fromEntries(Object.entries(params).filter(([name]) => !names.includes(name)));

/** @param {Params} params */
export const filtersOf = (params) => without(params, VIEW);

/** @param {Params} params */
export const scopeOf = (params) => without(params, [...VIEW, ...TABLE_ONLY]);

/** @type {(params: Params) => Area} */
export const areaOf = ({ state, county, region, no_region }) => ({
  state,
  county,
  region,
  no_region,
});

/**
 * The services that most facilities report, those with beds first. Free beds play no part.
 * @type {(services: ServiceTotal[], most: number) => ServiceTotal[]}
 */
export function mostReportedServices(services, most) {
  /** @param {ServiceTotal} sum */
  const weight = (sum) => sum.counted + sum.not_ok + sum.overdue + sum.unknown;
  /** @param {ServiceTotal} sum */
  const hasBeds = (sum) => Number(sum.counted + sum.not_ok + (sum.stale ?? 0) > 0);
  return services
    .toSorted((a, b) => hasBeds(b) - hasBeds(a) || weight(b) - weight(a))
    .slice(0, most);
}

/**
 * The services that have a column: those in the address, or else the most reported.
 * @type {(params: Params, total: Total) => string[]}
 */
export function chosenServices({ columns, service, sort = "" }, total) {
  const usual = mostReportedServices(total.services, DEFAULT_SERVICES).map(({ code }) => code);
  const codes = columns === undefined ? usual : columns.split(",").filter(Boolean).map(decoded);
  // What is filtered or sorted by is always in sight.
  for (const code of [service, sort.match(/^-?beds\.(.+)/)?.[1]]) {
    if (code && !codes.some((each) => isSameCode(each, code))) codes.unshift(code);
  }
  return codes.slice(0, MAX_SERVICES);
}

/**
 * The codes as the address holds them. A comma within a code is escaped.
 * @param {string[]} codes
 */
export const columnsParameter = (codes) =>
  codes.map((code) => code.replaceAll("%", "%25").replaceAll(",", "%2C")).join();

/** @param {string} code */
const decoded = (code) => code.replaceAll("%2C", ",").replaceAll("%25", "%");
