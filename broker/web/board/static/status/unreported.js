// Facilities that are registered and have never reported. They are in no search or total.

import { get } from "../common/api.js";
import { badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { number } from "../common/words.js";

// A nation's registry is large and seldom changes, so it is not fetched for every new count.
const LARGE = 500;
const MAX_AGE_MS = 30_000;

/** @type {RegistryEntry[]} */
let entries = [];
let fetchedAt = 0;

/** @param {AbortSignal} signal */
export async function registryEntries(signal) {
  if (entries.length < LARGE || Date.now() - fetchedAt > MAX_AGE_MS) {
    entries = (await get("api/registry", {}, signal)).filter(({ retired }) => !retired);
    fetchedAt = Date.now();
  }
  return entries;
}

export function forgetRegistry() {
  entries = [];
}

/** @type {(entries: RegistryEntry[], scope: Params) => BoardView["unreported"]} */
export function neverReported(entries, scope) {
  /** @type {(wanted?: string, held?: string) => boolean} */
  const same = (wanted, held = "") =>
    wanted === undefined || wanted.toLowerCase() === held.toLowerCase();
  /** @param {RegistryEntry} entry */
  const fits = ({ id, address = {}, regions = [] }) =>
    same(scope.id, id) &&
    same(scope.state, address.state) &&
    same(scope.county, address.county) &&
    (!scope.region || regions.includes(scope.region)) &&
    !(scope.no_region && regions.length);
  return entries
    .filter((each) => !each.reported && fits(each))
    .map(({ id, name, phone }) => ({ id, name: name || id, phone }));
}

/**
 * Names the first `most` of them, and of those first the ones that the search box matches.
 * @type {(view: BoardView, most: number) => Content}
 */
export function unreportedLine({ unreported, params: { q = "" } }, most) {
  if (!unreported.length) return undefined;
  /** @param {{ name: string }} each */
  const isSought = ({ name }) => Number(name.toLowerCase().includes(q.toLowerCase()));
  const named = unreported.toSorted((a, b) => isSought(b) - isSought(a)).slice(0, most);
  return h(
    "p.unreported",
    badge("unknown", "Never reported"),
    " ",
    named.map(({ name, phone }, index) => [
      index > 0 && ", ",
      h("b", name),
      phone && [" ", h("span.number", phone)],
    ]),
    unreported.length > most && ` and ${number(unreported.length - most)} more`,
  );
}
