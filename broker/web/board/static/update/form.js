// One hospital's form. Nothing is sent until its one Save button is used, which says what it will do.

import { get } from "../common/api.js";
import { AMBULANCE_STATES } from "../common/badges.js";
import { now, shortTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { plural, withServiceNames } from "../common/words.js";
import { Writes, plainWords } from "../common/write.js";
import { requestNotices, requestsTo } from "../status_requests/notices.js";
import { AmbulanceControl } from "./ambulances.js";
import { ServiceClosures } from "./closures.js";
import { Confirmation } from "./confirm.js";
import { Editor, bedWarning } from "./editor.js";
import { isStale } from "./parts.js";
import { Values } from "./values.js";

const OVERDUE =
  "Your hospital has not reported for too long, so dispatch counts none of this. " +
  "Correct what has changed, then tap “All of this is still correct” at the bottom.";

export class Form {
  /** The page that shows it sets this. A form outlasts its page, with what was typed on it. */
  page = { draw() {}, refresh() {} };
  writes = new Writes(() => this.page.draw());
  values = new Values(this);
  #ambulances = new AmbulanceControl(this);
  #closures = new ServiceClosures(this);
  #editor = new Editor(this);
  #confirmation = new Confirmation(this);
  /** @type {UpdatableFacility | undefined} */
  #facility;
  /** @type {StatusRequest[]} */
  #requests = [];
  #loads = { begun: 0, shown: 0 };

  /**
   * @param {Session} session
   * @param {string} id
   */
  constructor(session, id) {
    this.session = session;
    this.id = id;
  }

  get facility() {
    if (!this.#facility) throw new Error("the form has not loaded");
    return this.#facility;
  }

  /** @param {AbortSignal} [signal] */
  async load(signal) {
    const number = (this.#loads.begun += 1);
    const [facility, { requests }] = await Promise.all([
      get("api/updatable/{id}", { id: this.id }, signal),
      get("api/requests", { open: true }, signal),
    ]);
    if (number < this.#loads.shown) return; // On a slow link, a later answer can come first.
    this.#loads.shown = number;
    [this.#facility, this.#requests] = [facility, requests];
    this.values.forgetWhatIsSaved();
  }

  // A failed reload must not make a save look failed. The banner reports it after the refresh.
  reload = () => this.load().catch(() => this.page.refresh());

  onEdit = () => {
    this.writes.clear("save");
    this.page.draw();
  };

  /** What Save would do, or "" if nothing. */
  unsent() {
    const count = this.values.changed().length;
    const [first, ...rest] = [
      this.#ambulances.unsent(),
      this.#closures.unsent(),
      count ? `Save ${plural(count, "change")}` : "",
    ].filter(Boolean);
    const lowered = rest.map((words) => words.charAt(0).toLowerCase() + words.slice(1));
    return first ? [first, ...lowered].join(" and ") : "";
  }

  /** @param {Content} upload */
  draw(upload) {
    const received = requestsTo(this.id, this.#requests);
    const requested = received.flatMap(({ own }) => own.missing);
    for (const code of requested) if (!["ed", "triage"].includes(code)) this.values.added.add(code);
    /** @param {Event} event */
    const onsubmit = (event) => {
      event.preventDefault();
      this.#save();
    };
    return h(
      "form",
      { "data-key": this.id, onsubmit },
      requestNotices(this.session, received, this.writes, this.reload),
      h("div", this.facility.overdue && h("p.notice.overdue", OVERDUE)),
      h(
        "div.columns",
        h(
          "div",
          this.#ambulances.draw(requested.includes("ed")),
          this.#editor.department(requested),
        ),
        h("div", this.#editor.beds(requested), this.#closures.draw(), this.#editor.remarks()),
      ),
      this.#confirmation.draw(),
      upload,
      this.#saveBar(),
    );
  }

  /** It is always there, so that it never appears under a finger that is tapping "+". */
  #saveBar() {
    const unsent = this.unsent();
    const isIdle = !unsent || this.writes.isPending("save");
    const discard = () => {
      if (this.writes.isPending("save")) return;
      for (const each of [this.#ambulances, this.#closures, this.values]) each.discard();
      this.writes.clear();
      this.page.draw();
    };
    const isRead = !unsent && this.writes.hasNotice("save");
    const state = { "aria-disabled": isIdle && "true" };
    const words = this.writes.isPending("save") ? "Sending…" : unsent || "Nothing to save";
    return h(
      "div.savebar",
      // The bar grows upwards, so here the notice comes before its button.
      this.writes.notice("save"),
      h(
        "div.actions",
        this.writes.button("discard", isRead ? "OK" : "Discard", discard, isRead ? {} : state),
        this.writes.button("save", words, undefined, { class: "primary", ...state }),
      ),
    );
  }

  async #save() {
    if (!this.unsent()) return;
    const { services } = this.values.parts();
    const changed = this.values.changed().map(({ key }) => key);
    const odd = services
      .flatMap(({ beds }) => beds.fields)
      .filter(({ key }) => changed.includes(key))
      .map((field) => [
        field.label.replace(/: free beds$/, ""),
        bedWarning(this.values.shown(field), field.baseline),
      ])
      .flatMap(([label, warning]) => (warning ? `${label}: ${warning}` : []));
    this.writes.clear("confirm");
    await this.writes.run("save", "Not saved", async (send) => {
      // Ambulances come first, so that a typing error in a count cannot hold up a closure.
      const answer = await this.#ambulances.save(send);
      /** @type {Receipt["warnings"]} */
      let warnings;
      try {
        await this.#closures.save(send);
        warnings = await this.values.save(send);
      } catch (error) {
        if (answer && error instanceof RangeError) {
          error.message += ". Your choice for ambulances was sent";
        }
        throw error;
      } finally {
        await this.reload();
      }
      const { stated } = this.facility;
      const told = warnings
        .filter(({ message }) => !message.includes("baseline"))
        .map(({ message }) => plainWords(withServiceNames(message, stated.services)));
      const caveats = [...odd, ...told];
      if (this.values.parts().all.some(isStale)) {
        caveats.push("Some other values are too old to count. Check them at the bottom.");
      }
      let words = `Saved at ${shortTime(new Date(now()).toISOString())}.`;
      if (answer) words += ` Dispatch was told: ${AMBULANCE_STATES[answer.state][1]}.`;
      return caveats.length ? { warn: [words, ...caveats].join("\n") } : words;
    });
    document.querySelector(".conflict, .needs-reason")?.scrollIntoView({ block: "center" });
  }
}
