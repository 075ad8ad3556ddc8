// The names of facilities, for pages whose data has only their ids.

import { get } from "./api.js";

const IDS_PER_REQUEST = 25;
const MAX_AGE_MS = 60_000;

export class FacilityNames {
  /** @type {Map<string, string | undefined>} */
  #names = new Map();
  #since = Date.now();

  /** @type {(ids: string[], signal: AbortSignal) => Promise<void>} */
  async fetch(ids, signal) {
    if (Date.now() - this.#since > MAX_AGE_MS) [this.#names, this.#since] = [new Map(), Date.now()];
    const missing = [...new Set(ids)].filter((id) => !this.#names.has(id));
    while (missing.length) {
      const some = missing.splice(0, IDS_PER_REQUEST);
      const found = new Map(await get("board/names", { id: some }, signal));
      for (const id of some) this.#names.set(id, found.get(id));
    }
  }

  /** @param {string} id */
  of(id) {
    return this.#names.get(id) ?? id;
  }
}
