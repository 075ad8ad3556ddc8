// Extending and ending a restriction, from the hospital's form or from the list of them all.

import { get } from "../common/api.js";
import { answerInWords } from "../common/badges.js";
import { shortTime } from "../common/clock.js";

/** @import { Writes } from "../common/write.js" */

const PATH = "api/facilities/{id}/restrictions/{restriction}";
const HALF_HOUR_MS = 1_800_000;

/** @typedef {Pick<Restriction, "id" | "facility" | "what" | "since" | "until">} Running */

/**
 * There is no button if it has no end, or is at its `limit` in seconds.
 * @type {(writes: Writes, running: Running, limit: number, reload: () => Promise<void>) => Content}
 */
export function extendButton(writes, { id, facility, since, until }, limit, reload) {
  if (!until) return undefined;
  // The new end is a time and not a length, so two people who tap at once add 30 minutes, not 60.
  const end = Math.min(Date.parse(until) + HALF_HOUR_MS, Date.parse(since) + limit * 1000);
  const minutes = Math.floor((end - Date.parse(until)) / 60_000);
  if (minutes < 1) return undefined;
  const [name, later] = [`extend ${id}`, new Date(end).toISOString()];
  const extend = () =>
    writes.run(name, "Not extended", async (send) => {
      await send("PATCH", PATH, { id: facility, restriction: id }, { until: later });
      await reload();
      return `Extended until ${shortTime(later)}.`;
    });
  return writes.button(name, `${minutes} min more`, extend);
}

/**
 * Says so if the ED is still not open, as something else may keep it closed.
 * @type {(writes: Writes, running: Running, reload: () => Promise<void>, doneAt?: string) => void}
 */
export function endRestriction(writes, { id, facility, what }, reload, doneAt) {
  /** @type {Parameters<Writes["run"]>[2]} */
  const end = async (send) => {
    await send("DELETE", PATH, { id: facility, restriction: id });
    const asking = get("api/updatable/{id}", { id: facility }).catch(() => undefined);
    const [after] = await Promise.all([asking, reload()]);
    if (!["ed", "facility"].includes(what)) return "Ended.";
    if (!after) return { warn: "Ended. Check on the board what dispatch sees now." };
    const { state } = after.ambulances;
    if (state === "open") return "Ended. Dispatch sees the ED as open.";
    return {
      warn: `Ended, but dispatch sees the ED as ${state}: ${answerInWords(after.ambulances)}.`,
    };
  };
  writes.run(`end ${id}`, "Not ended", end, doneAt);
}
