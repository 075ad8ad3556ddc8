// An area's totals in a line, and the way back up from it.

import { ED, badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { link } from "../common/address.js";
import { counted, number, serviceName, spelt } from "../common/words.js";

const LISTED = 4;

export const areaName = (name, level) => name || `No ${level} reported`;

function steps({ state, county, region }) {
  const all = [["All areas", {}]];
  if (region) all.push([region, { region }]);
  if (state !== undefined) all.push([areaName(state, "state"), { region, state }]);
  if (county !== undefined) all.push([areaName(county, "county"), { region, state, county }]);
  return all;
}

export const areaTitle = (area) => steps(area).at(-1)[0];

export function breadcrumbs(path, area) {
  const above = steps(area).slice(0, -1);
  const up = above.map(([name, params]) => h("a", { href: link(path, params) }, name));
  return h("nav.crumbs", { "aria-label": "Area" }, up, h("h1", areaTitle(area)));
}

/** Where the controls are out of sight, a narrowed list must not pass for the whole. */
export function filteredBy({ state, county, region, ...filters }) {
  const given = Object.entries(filters).map(([name, value]) => `${name} = ${value}`);
  return given.length > 0 && badge("warn", `Only facilities with ${given.join(", ")}`);
}

/** The services with counts come first. The order does not move when a count does. */
export function leading(services, most) {
  const weight = (s) => s.counted + s.not_ok + s.overdue + s.unknown;
  const hasBeds = (s) => s.counted + s.not_ok + (s.stale ?? 0) > 0;
  const byWeight = (a, b) => hasBeds(b) - hasBeds(a) || weight(b) - weight(a);
  return services.toSorted(byWeight).slice(0, most);
}

export const edCounts = (total) =>
  Object.entries(ED)
    .filter(([state]) => total.ed[state])
    .map(([state, [tone, word]]) =>
      badge(tone, `${number(total.ed[state])} ${word[0].toLowerCase()}${word.slice(1)}`),
    );

/** Out of the EDs whose state is known. The others are counted beside it. */
export function diversions({
  ed: { closed = 0, not_ok = 0, normal = 0, advisory = 0, other = 0 },
}) {
  return { diverting: closed + not_ok, known: closed + not_ok + normal + advisory + other };
}

function few(caption, items) {
  if (!items.length) return undefined;
  const rest = items.length > LISTED && ` and ${items.length - LISTED} more`;
  const words = items.slice(0, LISTED).join(", ");
  return h("p", { title: items.join(", ") }, h("span.caption", caption), " ", words, rest);
}

export function overview(total) {
  const { diverting, known } = diversions(total);
  const words = `${number(diverting)} of ${counted(known, "ED")} diverting`;
  const resource = ({ kind, of, size, quantity }) =>
    [spelt(kind || of), size && `(${size})`, quantity !== undefined && number(quantity)]
      .filter(Boolean)
      .join(" ");
  const future = (total.future ?? []).filter(({ count }) => count);
  return h(
    "div.overview",
    known > 0 && h("a.diverting", { href: link("restrictions") }, words),
    h("div.counts", edCounts(total)),
    few("Needs", (total.needs ?? []).map(resource)),
    few("Offers", (total.offers ?? []).map(resource)),
    few(
      "Surge beds, not yet free",
      future.map(({ code, count }) => `${serviceName(code)} ${count}`),
    ),
  );
}
