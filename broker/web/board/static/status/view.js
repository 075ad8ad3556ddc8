// All that the board, the wall and the sheet show of one address, fetched as one value.

import { get } from "../common/api.js";
import { now } from "../common/clock.js";
import { keep, lastView } from "../shell/last_known.js";
import { filtersOf, scopeOf } from "./address.js";
import { neverReported, registryEntries } from "./unreported.js";

export const PAGE_SIZE = 100;
export const DEFAULT_SORT = "ambulances";
const KEEP_EVERY_MS = 40_000; // Longer than an open board goes without loading by itself.
const HOLDS_PATIENCE_MS = 1000;

let isKeeping = false;

/**
 * `onRows` is given the rows first, because a nation's totals take longer.
 * @param {Params} params
 * @param {AbortSignal} signal
 * @param {{ limit?: number, onRows?: (page: FacilityPage) => void }} options
 * @returns {Promise<BoardView>}
 */
export async function fetchView(params, signal, { limit = PAGE_SIZE, onRows } = {}) {
  const [filters, scope, at] = [filtersOf(params), scopeOf(params), now()];
  const { after, sort = DEFAULT_SORT } = params;
  const isNarrowed = Object.keys(filters).length > Object.keys(scope).length;
  const listed = get("api/facilities", { ...filters, sort, after, limit }, signal);
  const [page, { total, closed = [] }, narrowed, holds, entries] = await Promise.all([
    listed,
    get("api/totals", scope, signal),
    isNarrowed && get("api/totals", filters, signal),
    holdsInForce(signal),
    registryEntries(signal),
    listed.then(onRows),
  ]);
  signal.throwIfAborted();
  const reporting = new Set(page.facilities.map(({ id }) => id));
  const view = {
    ...{ at, params, page, total, closed, holds },
    sums: narrowed ? narrowed.total : total,
    unreported: neverReported(entries, scope).filter(({ id }) => !reporting.has(id)),
    regions: [...new Set(entries.flatMap(({ regions = [] }) => regions))],
  };
  if (!isNarrowed && !after) keep(view);
  return view;
}

/**
 * Holds need the store, which current status must not wait for.
 * @param {AbortSignal} signal
 * @returns {Promise<BoardView["holds"]>}
 */
function holdsInForce(signal) {
  const known = lastView()?.holds ?? { holds: [], overlong: [] };
  return Promise.race([
    get("api/holds", { active: true }, signal).catch(() => known),
    new Promise((resolve) => setTimeout(resolve, HOLDS_PATIENCE_MS, known)),
  ]);
}

/**
 * Renews the kept view while another page or a narrower list is on the screen.
 * @param {AbortSignal} signal
 */
export async function keepViewCurrent(signal) {
  const kept = lastView();
  if (!kept || isKeeping || now() - kept.at < KEEP_EVERY_MS) return;
  isKeeping = true;
  await fetchView(kept.params, signal).catch(() => undefined);
  isKeeping = false;
}
