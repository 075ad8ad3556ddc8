// Recent changes. They need the store, so no page waits for them, and they say when they fail.

import { get } from "../common/api.js";
import { badge, toneOfEvent } from "../common/badges.js";
import { now, shortTime } from "../common/clock.js";
import { empty, h, patch } from "../common/dom.js";
import { facilityLink } from "../common/address.js";
import { restrictionName, withServiceNames } from "../common/words.js";

const [KEPT, JUST_NOW, RECENT] = [30, 5 * 60_000, 24 * 3600_000];

export class Recent {
  node = h("div.recent", { tabindex: 0, role: "group", "aria-label": "List of changes" });
  #changes = [];
  #subject;
  #latest;
  #isBusy = false;
  #next;

  /** `onNews` is given the changes that are new since the last answer. */
  constructor({ withNames = true, onNews } = {}) {
    Object.assign(this, { withNames, onNews });
  }

  get changedIds() {
    const fresh = this.#changes.filter(({ at }) => now() - Date.parse(at) < JUST_NOW);
    return new Set(fresh.map(({ facility }) => facility));
  }

  /** One request is under way at a time. The last that was asked for meanwhile follows it. */
  async refresh(query, services) {
    this.#next = [query, services];
    if (this.#isBusy) return;
    this.#isBusy = true;
    while (this.#next) {
      const asked = this.#next;
      this.#next = undefined;
      await this.#load(...asked);
    }
    this.#isBusy = false;
  }

  async #load(query, services) {
    if (JSON.stringify(query) !== this.#subject) {
      [this.#subject, this.#changes, this.#latest] = [JSON.stringify(query), [], undefined];
      patch(this.node);
    }
    const known = this.#latest;
    const answer = await get("board/changes", { ...query, known }).catch(() => undefined);
    if (!answer) return patch(this.node, empty("Recent changes cannot be read now."));
    const news = answer.changes.filter(({ id }) => !this.#changes.some((old) => old.id === id));
    this.#latest = answer.latest;
    this.#changes = [...news, ...this.#changes]
      .filter(({ at }) => now() - Date.parse(at) < RECENT)
      .slice(0, KEPT);
    const items = this.#changes.map((change) => this.#item(change, services));
    patch(this.node, items.length ? h("ol", items) : empty("No recent change."));
    this.onNews?.(known === undefined ? [] : news);
  }

  #item(change, services) {
    const { id, at, facility, name } = change;
    return h(
      "li",
      { "data-key": id },
      h("time", { datetime: at }, shortTime(at)),
      h(
        "div",
        this.withNames && h("a.name", { href: facilityLink(facility) }, name),
        badge(toneOfEvent(change), worded(change, services)),
      ),
    );
  }
}

/** The broker lists stale parts by their keys, such as `emergency_department.traffic`. */
const withPartNames = (text) =>
  text.replaceAll("emergency_department.", "ED ").replaceAll("_trauma", " trauma");

function worded(change, services) {
  const { kind, action, what, text } = change;
  if (kind === "overdue" && action === "overdue") return "Overdue";
  if (action === "stale") return withServiceNames(withPartNames(text), services);
  if (kind !== "restriction") return withServiceNames(text, services);
  const name = what ? restrictionName(change) : "A restriction";
  return [`${name}, ${action}`, text].filter(Boolean).join(": ");
}
