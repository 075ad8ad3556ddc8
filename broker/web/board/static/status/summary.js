// What stands above the table: the area, its EDs in numbers, the closed ones by name, and holds.

import { facilityLink, link } from "../common/address.js";
import { AMBULANCE_STATES, badge, endInWords, reasonInWords } from "../common/badges.js";
import { now, shortTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { codeAsWords, nameOf, number, plural, serviceName } from "../common/words.js";
import { filtersOf, scopeOf } from "./address.js";
import { unreportedLine } from "./unreported.js";

const FEW = 4;
const NEW_MS = 5 * 60_000;
// How many closed EDs get a card, how many more are named, and how many that never reported.
const ROOM = {
  desk: { cards: 12, names: 12, unreported: 6 },
  wall: { cards: 8, names: 8, unreported: 4 },
  paper: { cards: Infinity, names: 0, unreported: 200 },
};

/** @type {(name: string, level: string) => string} */
export const areaName = (name, level) => name || `No ${level} reported`;

/** @param {Area} area */
function steps({ state, county, region, no_region }) {
  /** @type {[name: string, area: Area][]} */
  const all = [["All areas", {}]];
  if (region) all.push([region, { region }]);
  if (no_region) all.push(["In no region", { no_region }]);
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

/** @type {Record<string, ((value: string) => string) | undefined>} */
const FILTER_WORDS = {
  q: (words) => `named “${words}”`,
  ambulances: (state) => `whose ED is ${state}`,
  service: (code) => `with ${serviceName(code)}`,
  free: () => "with a free bed",
};

/**
 * Names the filters, so that nobody takes the list for all.
 * @param {Params} params
 */
export function filteredBy(params) {
  const { state, county, region, no_region, ...filters } = filtersOf(params);
  const given = Object.entries(filters).map(
    ([name, value = ""]) => FILTER_WORDS[name]?.(value) ?? `with ${name} = ${value}`,
  );
  return given.length > 0 && `Only facilities ${given.join(", ")}.`;
}

/**
 * With `params`, each count is a link that narrows the table to it, or widens it again.
 * @type {(total: Pick<Total, "ambulances">, params?: Params, isOld?: boolean) => HTMLElement}
 */
export function ambulanceCounts({ ambulances }, params, isOld = false) {
  const counts = Object.entries(AMBULANCE_STATES).map(([state, [tone]]) => {
    if (!ambulances[state]) return undefined;
    const count = badge(tone, `${number(ambulances[state])} ${state}`);
    if (isOld && state === "open")
      return badge("unknown", `${number(ambulances[state])} were open`);
    if (!params || isOld) return count;
    const isChosen = params.ambulances === state;
    const { columns, sort, sound } = params;
    const narrowed = { ...scopeOf(params), columns, sort, sound };
    const href = link("", { ...narrowed, ambulances: isChosen ? undefined : state });
    return h("a", { href, "data-key": state, "aria-current": isChosen && "true" }, count);
  });
  return h("div.counts", counts);
}

/** @type {(view: BoardView, medium: keyof typeof ROOM) => HTMLElement} */
export function whereNotToGo(view, medium) {
  return h(
    "section.not-to-go",
    { "aria-label": "Closed to ambulances" },
    closedEds(view, medium),
    holdLines(view),
    unreportedLine(view, ROOM[medium].unreported),
  );
}

/** @type {(view: BoardView, medium: keyof typeof ROOM) => Content} */
function closedEds({ closed, total, holds, params }, medium) {
  const { cards, names } = ROOM[medium];
  if (!closed.length) return h("p.none-closed", "No ED is reported closed.");
  /** @param {BoardView["closed"][number]} facility */
  const card = ({ id, name, ambulances }) => {
    const isOverlong = holds.overlong.some(({ facility }) => facility === id);
    const isNew = medium !== "paper" && now() - Date.parse(ambulances.since ?? "") < NEW_MS;
    let ending = ambulances.until ? `Closed ${endInWords(ambulances)}.` : "Closed, no end given.";
    if (isOverlong) ending = "Closed past the time limit.";
    const reason = reasonInWords(ambulances);
    return h(
      "li",
      { "data-key": id },
      h(
        "a",
        { href: facilityLink(id), title: reason },
        h("b", name),
        isNew && h("span.new", "New"),
        h("span.why", h("strong", ending), " ", reason),
      ),
    );
  };
  // A part of a long list of names would only be noise.
  const others = closed.length > cards + names ? [] : closed.slice(cards).map(({ name }) => name);
  const unnamed = (total.ambulances.closed ?? 0) - Math.min(closed.length, cards) - others.length;
  const all = link("", { ...scopeOf(params), ambulances: "closed" });
  return [
    h("ul.closed-eds", { class: closed.length > FEW && "many" }, closed.slice(0, cards).map(card)),
    others.length + unnamed > 0 &&
      h(
        "p.also-closed",
        badge("bad", "Also closed:"),
        h("b", ` ${others.join(", ")} `),
        unnamed > 0 && h("a", { href: all }, `${number(unnamed)} more`),
      ),
  ];
}

/** @param {BoardView} view */
function holdLines({ holds: { holds }, page, params }) {
  const names = new Map(page.facilities.map((each) => [each.id, nameOf(each)]));
  const isEverywhere = !Object.keys(scopeOf(params)).length;
  return holds.map(({ region, facilities, reason, until }) => {
    const named = facilities.flatMap((id) => names.get(id) ?? []);
    if (!(isEverywhere || named.length || region === params.region)) return undefined;
    let where = `at ${plural(facilities.length, "hospital")}`;
    if (region) where = `in ${region}`;
    else if (named.length === facilities.length && named.length < 5)
      where = `at ${named.join(", ")}`;
    const words = `Diversion is suspended ${where} until ${shortTime(until)}`;
    return h("p.hold", badge("warn", words), ` ${reason}`);
  });
}

/**
 * What the area's hospitals need, offer and could open. It is empty on a quiet day.
 * @param {Total} total
 */
export function needsAndOffers({ needs = [], offers = [], future = [] }) {
  /** @param {(typeof needs)[number]} resource */
  const resource = ({ kind, of, size, quantity }) =>
    [codeAsWords(kind || of), size && `(${size})`, quantity !== undefined && number(quantity)]
      .filter(Boolean)
      .join(" ");
  const surge = future.filter(({ count }) => count);
  const lists = Object.entries({
    Needs: needs.map(resource),
    Offers: offers.map(resource),
    "Surge beds, not yet free": surge.map(({ code, count }) => `${serviceName(code)} ${count}`),
  });
  return lists
    .filter(([, items]) => items.length)
    .map(([caption, items]) => h("p", h("span.caption", caption), " ", items.join(", ")));
}
