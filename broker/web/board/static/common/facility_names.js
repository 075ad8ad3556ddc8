// The names of facilities, for pages whose data has only their ids.

import { get } from "./api.js";

const [AT_ONCE, OLDEST] = [25, 60_000];

export class Names {
  #names = new Map();
  #since = Date.now();

  async learn(ids, signal) {
    if (Date.now() - this.#since > OLDEST) [this.#names, this.#since] = [new Map(), Date.now()];
    const missing = [...new Set(ids)].filter((id) => !this.#names.has(id));
    while (missing.length) {
      const some = missing.splice(0, AT_ONCE);
      const found = new Map(await get("board/names", { id: some }, signal));
      for (const id of some) this.#names.set(id, found.get(id));
    }
  }

  of(id) {
    return this.#names.get(id) ?? id;
  }
}
