// Facilities that are registered and have never reported. They are in no search or total.

import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { h } from "../common/dom.js";
import { number } from "../common/words.js";

const SHOWN = 50;
// A nation's registry is large and seldom changes, so it is not fetched for every new count.
const MAX_AGE_MS = 30_000;

export class Unreported {
  /** @type {RegistryEntry[]} */
  #entries = [];
  #fetchedAt = 0;
  /** @type {number | undefined} */
  #reporting;

  /**
   * `reporting` is how many have reported. When it changes, one may have left this list.
   * @type {(reporting: number, signal: AbortSignal) => Promise<void>}
   */
  async refresh(reporting, signal) {
    const isSmall = this.#entries.length < 500;
    if (!isSmall && reporting === this.#reporting && Date.now() - this.#fetchedAt < MAX_AGE_MS)
      return;
    this.#entries = await get("api/registry", {}, signal);
    [this.#fetchedAt, this.#reporting] = [Date.now(), reporting];
  }

  /** The names of all the regions in the registry. */
  get regions() {
    return this.#entries.flatMap(({ regions = [], retired }) => (retired ? [] : regions));
  }

  /**
   * They have no status, so a filter on status leaves them all out.
   * @param {Params} params
   */
  draw({ q = "", state, county, region, service, ed, free }) {
    /** @type {(wanted?: string, held?: string) => boolean} */
    const same = (wanted, held = "") =>
      wanted === undefined || wanted.toLowerCase() === held.toLowerCase();
    const words = q.toLowerCase().split(/\s+/);
    /** @param {RegistryEntry} entry */
    const fits = ({ id, name = "", address = {}, regions = [] }) =>
      same(state, address.state) &&
      same(county, address.county) &&
      (region === undefined || regions.some((each) => same(region, each))) &&
      words.every((word) => `${name} ${id} ${address.city ?? ""}`.toLowerCase().includes(word));
    const found = this.#entries.filter((each) => !each.reported && !each.retired && fits(each));
    if (!found.length || service || ed || free) return undefined;
    /** @param {RegistryEntry} entry */
    const item = ({ id, name, address = {}, phone }) =>
      h(
        "li",
        { "data-key": id },
        h("b.name", name ?? id),
        notes([address.city, address.state, phone].filter(Boolean).join(", ")),
        badge("unknown", "Never reported"),
      );
    return h(
      "section.panel.unreported",
      h("h2", `Never reported (${number(found.length)})`),
      h("ul", found.slice(0, SHOWN).map(item)),
      found.length > SHOWN && h("footer", `The first ${SHOWN} are shown. Search for the others.`),
    );
  }
}
