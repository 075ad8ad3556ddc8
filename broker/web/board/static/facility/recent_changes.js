// Recent changes. They need the store, so no page waits for them, and they say when they fail.

import { facilityLink } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, toneOfEvent } from "../common/badges.js";
import { now, shortTime } from "../common/clock.js";
import { empty, h, patch } from "../common/dom.js";
import { edChangeInWords, restrictionName, withServiceNames } from "../common/words.js";

const MAX_CHANGES = 30;
const RECENT_MS = 24 * 3600_000;

export class RecentChanges {
  node = h("div.recent", { tabindex: 0, role: "group", "aria-label": "List of changes" });
  /** @type {RecentChange[]} */
  #changes = [];
  /** @type {string | undefined} */
  #subject;
  /** @type {number | undefined} */
  #latest;
  #isBusy = false;
  /** @type {[Query, { code?: string }[] | undefined] | undefined} */
  #next;

  /**
   * `onNewChanges` is given the changes that are new since the last answer.
   * @param {{ withNames?: boolean, onNewChanges?: (changes: RecentChange[]) => void }} options
   */
  constructor({ withNames = true, onNewChanges } = {}) {
    this.withNames = withNames;
    this.onNewChanges = onNewChanges;
  }

  /**
   * Only one request runs at a time. Of the calls made meanwhile, the last runs after it.
   * @type {(query: Query, services?: { code?: string }[]) => Promise<void>}
   */
  async refresh(query, services) {
    this.#next = [query, services];
    if (this.#isBusy) return;
    this.#isBusy = true;
    while (this.#next) {
      const next = this.#next;
      this.#next = undefined;
      await this.#load(...next);
    }
    this.#isBusy = false;
  }

  /** @type {(query: Query, services?: { code?: string }[]) => Promise<void>} */
  async #load(query, services) {
    if (JSON.stringify(query) !== this.#subject) {
      [this.#subject, this.#changes, this.#latest] = [JSON.stringify(query), [], undefined];
      patch(this.node);
    }
    const known = this.#latest;
    const answer = await get("board/changes", { ...query, known }).catch(() => undefined);
    if (!answer) return patch(this.node, empty("Recent changes cannot be read now."));
    const newChanges = answer.changes.filter(
      ({ id }) => !this.#changes.some((old) => old.id === id),
    );
    this.#latest = answer.latest;
    this.#changes = [...newChanges, ...this.#changes]
      .filter(({ at }) => now() - Date.parse(at) < RECENT_MS)
      .slice(0, MAX_CHANGES);
    const moments = Map.groupBy(
      this.#changes,
      ({ at, facility }) => `${at.slice(0, 19)} ${facility}`,
    );
    const items = [...moments.values()].map((changes) => this.#item(changes, services));
    patch(this.node, items.length ? h("ol", items) : empty("No recent change."));
    this.onNewChanges?.(known === undefined ? [] : newChanges);
  }

  /**
   * All that changed at one facility in one second.
   * @type {(changes: RecentChange[], services?: { code?: string }[]) => HTMLElement}
   */
  #item(changes, services) {
    const [{ id, at, facility, name }] = changes;
    // A restriction that starts says what it closes, and why.
    const started = changes.find(({ action }) => action === "started");
    /** @param {RecentChange} change */
    const isRepeat = (change) =>
      started !== undefined &&
      isCausedBy(started, change) &&
      toneOfEvent(change) === toneOfEvent(started);
    const told = changes.filter((change) => !isRepeat(change));
    return h(
      "li",
      { "data-key": id },
      h("time", { datetime: at }, shortTime(at)),
      h(
        "div",
        this.withNames && h("a.name", { href: facilityLink(facility) }, name),
        told.map((change) => h("div", badge(toneOfEvent(change), describe(change, services)))),
      ),
    );
  }
}

/** @type {(restriction: RecentChange, change: RecentChange) => boolean} */
function isCausedBy({ what = "" }, { kind, text }) {
  if (kind === "restriction") return false;
  if (what === "facility") return true;
  if (kind === "ed") return what === "ed";
  return text.toLowerCase().startsWith(`${what.toLowerCase()} `);
}

/**
 * The broker lists stale parts by their keys, such as `emergency_department.traffic`.
 * @param {string} text
 */
const withPartNames = (text) =>
  text.replaceAll("emergency_department.", "ED ").replaceAll("_trauma", " trauma");

/** @type {(change: RecentChange, services?: { code?: string }[]) => string} */
function describe(change, services) {
  const { kind, action, what, level, text } = change;
  if (kind === "overdue" && action === "overdue") return "Overdue";
  if (action === "stale") return withServiceNames(withPartNames(text), services);
  if (kind === "ed") return edChangeInWords(text);
  if (kind !== "restriction") return withServiceNames(text, services);
  const name = what ? restrictionName({ what, level }) : "A restriction";
  if (action !== "started" && action !== "extended") return `${name}: ${action}`;
  return [action === "started" ? name : `${name}, extended`, text].filter(Boolean).join(": ");
}
