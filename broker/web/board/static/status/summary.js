// An area's totals in a line, and the breadcrumbs that lead to the wider areas.

import { link } from "../common/address.js";
import { ED_STATES, badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { codeAsWords, number, plural, serviceName } from "../common/words.js";

const LISTED = 4;

/** @type {(name: string, level: string) => string} */
export const areaName = (name, level) => name || `No ${level} reported`;

/** @param {Area} area */
function steps({ state, county, region }) {
  /** @type {[name: string, area: Area][]} */
  const all = [["All areas", {}]];
  if (region) all.push([region, { region }]);
  if (state !== undefined) all.push([areaName(state, "state"), { region, state }]);
  if (county !== undefined) all.push([areaName(county, "county"), { region, state, county }]);
  return all;
}

/** @param {Area} area */
export function areaTitle(area) {
  const all = steps(area);
  const [name] = all[all.length - 1];
  return name;
}

/** @type {(path: string, area: Area) => HTMLElement} */
export function breadcrumbs(path, area) {
  const above = steps(area).slice(0, -1);
  const up = above.map(([name, params]) => h("a", { href: link(path, params) }, name));
  return h("nav.crumbs", { "aria-label": "Area" }, up, h("h1", areaTitle(area)));
}

/**
 * Names the filters where their controls are hidden, so that nobody takes the list for all.
 * @param {Params} params
 */
export function filteredBy({ state, county, region, ...filters }) {
  const given = Object.entries(filters).map(([name, value]) => `${name} = ${value}`);
  return given.length > 0 && badge("warn", `Only facilities with ${given.join(", ")}`);
}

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

/** @param {Pick<Total, "ed">} total */
export const edCounts = (total) =>
  Object.entries(ED_STATES)
    .filter(([state]) => total.ed[state])
    .map(([state, [tone, word]]) =>
      badge(tone, `${number(total.ed[state])} ${word[0].toLowerCase()}${word.slice(1)}`),
    );

/**
 * How many EDs are diverting, and how many have a known state.
 * @param {Total} total
 */
export function diversionCounts({
  ed: { closed = 0, not_ok = 0, normal = 0, advisory = 0, other = 0 },
}) {
  return { diverting: closed + not_ok, known: closed + not_ok + normal + advisory + other };
}

/** @type {(caption: string, items: string[]) => Content} */
function shortList(caption, items) {
  if (!items.length) return undefined;
  const rest = items.length > LISTED && ` and ${items.length - LISTED} more`;
  const words = items.slice(0, LISTED).join(", ");
  return h("p", { title: items.join(", ") }, h("span.caption", caption), " ", words, rest);
}

/** @param {Total} total */
export function overview(total) {
  const { diverting, known } = diversionCounts(total);
  const words = `${number(diverting)} of ${plural(known, "ED")} diverting`;
  /** @param {NonNullable<Total["needs"]>[number]} resource */
  const resource = ({ kind, of, size, quantity }) =>
    [codeAsWords(kind || of), size && `(${size})`, quantity !== undefined && number(quantity)]
      .filter(Boolean)
      .join(" ");
  const future = (total.future ?? []).filter(({ count }) => count);
  return h(
    "div.overview",
    known > 0 && h("a.diverting", { href: link("restrictions") }, words),
    h("div.counts", edCounts(total)),
    shortList("Needs", (total.needs ?? []).map(resource)),
    shortList("Offers", (total.offers ?? []).map(resource)),
    shortList(
      "Surge beds, not yet free",
      future.map(({ code, count }) => `${serviceName(code)} ${count}`),
    ),
  );
}
