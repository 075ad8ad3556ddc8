// An area's totals as cards, and the way back up from it.

import { ED, badge, leftOut, totalFigure } from "./badges.js";
import { h } from "./dom.js";
import { link } from "./route.js";
import { counted, number, serviceName } from "./words.js";

export const areaName = (name, level) => name || `No ${level} reported`;

export function breadcrumbs(path, { state, county }) {
  const steps = [["All areas", {}]];
  if (state !== undefined) steps.push([areaName(state, "state"), { state }]);
  if (county !== undefined) steps.push([areaName(county, "county"), { state, county }]);
  const [here] = steps.pop();
  const up = steps.map(([name, params]) => h("a", { href: link(path, params) }, name));
  return h("nav.crumbs", { "aria-label": "Area" }, up, h("h1", here));
}

/** The services with counts come first. The order does not move when a count does. */
export function leading(services, most) {
  const weight = (s) => s.counted + s.not_ok + s.overdue + s.unknown;
  const byWeight = (a, b) => Boolean(b.counted) - Boolean(a.counted) || weight(b) - weight(a);
  return services.toSorted(byWeight).slice(0, most);
}

export const edCounts = (total) =>
  Object.entries(ED)
    .filter(([state]) => total.ed[state])
    .map(([state, [tone, word]]) =>
      badge(tone, `${number(total.ed[state])} ${word[0].toLowerCase()}${word.slice(1)}`),
    );

/** Out of the EDs whose state is known. The others are counted beside it. */
function diverting({ ed: { closed = 0, not_ok = 0, normal = 0, advisory = 0, other = 0 } }) {
  const known = closed + not_ok + normal + advisory + other;
  const words = `${number(closed + not_ok)} of ${counted(known, "ED")} diverting`;
  return known > 0 && h("a.diverting", { href: link("restrictions") }, words);
}

export function cards(total, services, area) {
  const facilities = h(
    "div.card.overview",
    h("span.caption", `${counted(total.facilities, "facility", "facilities")}: ED traffic`),
    diverting(total),
    h("div.counts", edCounts(total)),
  );
  const card = (service) =>
    h(
      "a.card",
      { href: link("", { ...area, service: service.code }), "data-key": service.code },
      h("span.caption", serviceName(service.code)),
      totalFigure(service),
      h("span.aparts", leftOut(service)),
    );
  return [facilities, services.map(card)];
}
