// Holds, by which a coordinator suspends diversion, and the closures that have lasted too long.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { shortTime } from "../common/clock.js";
import { question } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { plural } from "../common/words.js";
import { Terms } from "./terms.js";

/** @import { FacilityNames } from "../common/facility_names.js" */
/** @import { Writes } from "../common/write.js" */

const REASONS = ["Too many EDs are closed", "Major incident"];
const LONGEST = 12 * 3600; // Seconds. The API allows more.
const NAMED = 5;
const BY_NAME =
  "Naming a hospital also overrides a closure that it reported, which may be a fire. Phone it first.";

export class Holds {
  /** @type {Answer<"GET", "api/holds"> | undefined} */
  #found;
  /** @type {string[] | undefined} */
  #regions;
  /** @type {{ id: string, name: string }[]} */
  #closed = [];
  /** @type {{ region?: string, facilities: string[] }} */
  #scope = { facilities: [] };
  #terms = new Terms(LONGEST, 4 * 3600);
  /** @type {Set<string>} */
  #heldOpen = new Set();
  #mayHold;
  #mayRead;
  #page;

  /**
   * @param {Session} session
   * @param {{ names: FacilityNames, writes: Writes, draw(): void, reload(): Promise<void> }} page
   */
  constructor(session, page) {
    this.#mayHold = session.may_write && session.roles.includes("coordinate");
    this.#mayRead = session.roles.includes("subscribe");
    this.#page = page;
  }

  /**
   * Returns the ids whose names it needs.
   * @param {AbortSignal} [signal]
   */
  async load(signal) {
    const [found, totals, registry] = await Promise.all([
      get("api/holds", { active: true }, signal),
      this.#mayHold ? get("api/totals", {}, signal) : undefined,
      this.#mayHold && !this.#regions ? get("api/registry", {}, signal) : undefined,
    ]);
    // A hold does not open every ED that it covers, so the broker is asked which.
    const advisories =
      found.holds.length > 0 && this.#mayRead
        ? await get("api/facilities", { ambulances: "advisory", limit: 1000 }, signal)
        : undefined;
    const held = advisories?.facilities.filter((each) => each.ambulances.cause === "held_open");
    this.#heldOpen = new Set(held?.map(({ id }) => id));
    this.#found = found;
    // One that was offered stays, so that the buttons keep their places.
    const known = new Set(this.#closed.map(({ id }) => id));
    this.#closed.push(...(totals?.closed ?? []).filter(({ id }) => !known.has(id)));
    const regions = registry?.flatMap((entry) => (entry.retired ? [] : (entry.regions ?? [])));
    if (regions) this.#regions = [...new Set(regions)].sort();
    const named = found.holds.flatMap(({ facilities }) => facilities.slice(0, NAMED));
    return [...named, ...found.overlong.map(({ facility }) => facility)];
  }

  /** @param {Restriction} restriction */
  suspends = ({ facility, what, level }) =>
    what === "ed" && level === "closed" && this.#heldOpen.has(facility);

  draw() {
    const { holds = [], overlong = [] } = this.#found ?? {};
    const { writes, names } = this.#page;
    /** @param {(typeof overlong)[number]} closure */
    const tooLong = ({ facility, since }) =>
      h(
        "div.restricted",
        { "data-key": facility },
        h(
          "div",
          h("b.name", names.of(facility)),
          notes(`Reported closed since ${since ? shortTime(since) : "an unknown time"}. Phone it.`),
        ),
        this.#mayHold && h("a.button", { href: link("update", { id: facility }) }, "Open its form"),
      );
    return h(
      "div",
      overlong.length > 0 &&
        h(
          "section.panel.overlong",
          { "data-key": "overlong" },
          h("h2", "Closed for longer than a diversion may last"),
          overlong.map(tooLong),
        ),
      (this.#mayHold || holds.length > 0) &&
        h(
          "div.holds",
          { "data-key": "holds" },
          panel(
            "Holds",
            h(
              "div",
              holds.map((hold) => this.#inForce(hold)),
            ),
            writes.notice("holds"),
            this.#mayHold && this.#form(),
          ),
        ),
    );
  }

  /** @param {Hold} hold */
  #inForce({ id, region, facilities, reason, until, who, automatic }) {
    const { writes, names, reload } = this.#page;
    const named = facilities.slice(0, NAMED).map((each) => names.of(each));
    if (facilities.length > NAMED) named.push(plural(facilities.length - NAMED, "other"));
    /** @type {Parameters<Writes["run"]>[2]} */
    const end = async (send) => {
      await send("DELETE", "api/holds/{id}", { id });
      await reload();
      return "The hold has ended. A diversion that has time left closes its ED again.";
    };
    const name = `end hold ${id}`;
    return h(
      "div.restricted",
      { "data-key": id },
      h(
        "div",
        badge("warn", `Diversion is suspended until ${shortTime(until)}`),
        h("p.name", region || named.join(", ")),
        notes(
          [reason, automatic ? "started by the region’s rule" : who].filter(Boolean).join(", "),
        ),
      ),
      this.#mayHold &&
        writes.button(name, "End the hold", () => writes.run(name, "Not ended", end, "holds")),
      writes.notice(name),
    );
  }

  #form() {
    const { writes, draw } = this.#page;
    const { region, facilities } = this.#scope;
    /** @param {{ region?: string, facilities: string[] }} scope */
    const choose = (scope) => {
      this.#scope = scope;
      draw();
    };
    /** @param {string} id */
    const toggle = (id) => {
      const others = facilities.filter((each) => each !== id);
      choose({ facilities: others.length < facilities.length ? others : [...others, id] });
    };
    /** @type {Choice[]} */
    const regions = (this.#regions ?? []).map((each) => [each, each]);
    /** @type {Choice[]} */
    const closed = this.#closed.map(({ id, name }) => [id, name]);
    /** @param {Event} event */
    const onsubmit = (event) => {
      event.preventDefault();
      this.#start();
    };
    return h(
      "details",
      h("summary", "Suspend diversion"),
      h(
        "form.steps",
        { onsubmit },
        h(
          "p",
          "Diversions become advisories, and no new one can start. An internal emergency stays closed.",
        ),
        h(
          "div",
          regions.length > 0 &&
            question("In a region", regions, region, (each) =>
              choose({ region: each, facilities: [] }),
            ),
        ),
        h(
          "div",
          closed.length > 0 && [
            question("Or at these closed hospitals", closed, facilities, toggle),
            h("small.note.caution", BY_NAME),
          ],
        ),
        this.#terms.draw(REASONS, draw, false),
        writes.button("hold", "Start the hold", undefined, { class: "primary" }),
        writes.notice("hold"),
      ),
    );
  }

  #start() {
    const { writes, reload } = this.#page;
    writes.run("hold", "Not started", async (send) => {
      const { region, facilities } = this.#scope;
      if (!region && !facilities.length) throw new RangeError("choose a region or some hospitals");
      const body = { region, facilities, ...this.#terms.body() };
      const { until } = await send("POST", "api/holds", {}, body);
      this.#scope = { facilities: [] };
      await reload();
      return `Diversion is suspended until ${shortTime(until)}.`;
    });
  }
}
