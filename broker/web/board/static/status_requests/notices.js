// What a hospital sees on its form of the status requests that were sent to it.

import { link } from "../common/address.js";
import { send } from "../common/api.js";
import { notes } from "../common/badges.js";
import { shortTime } from "../common/clock.js";
import { Action, button } from "../common/controls.js";
import { h } from "../common/dom.js";
import { requestedItemName } from "../common/words.js";
import { stateBadge } from "./states.js";

/** @typedef {{ request: StatusRequest, own: RequestedFacility }} ReceivedRequest */

/**
 * Each open request to this facility, with the facility's own row of it.
 * @type {(id: string, requests: StatusRequest[]) => ReceivedRequest[]}
 */
export const requestsTo = (id, requests) =>
  requests.flatMap((request) =>
    request.facilities.filter((each) => each.id === id).map((own) => ({ request, own })),
  );

export class StatusRequestNotices {
  #session;
  #action;
  #reload;

  /**
   * @param {Session} session
   * @param {() => void} redraw
   * @param {() => Promise<void>} reload
   */
  constructor(session, redraw, reload) {
    this.#session = session;
    this.#action = new Action(redraw);
    this.#reload = reload;
  }

  /** @param {ReceivedRequest[]} received */
  draw(received) {
    const notices = received.map((each) => this.#notice(each));
    return h("div", { role: "alert" }, notices, this.#action.notice());
  }

  /** @param {ReceivedRequest} received */
  #notice({ request: { id, title, due, client }, own }) {
    const acknowledge = () =>
      this.#action.run("Not acknowledged", async () => {
        await send("POST", "api/requests/{id}/acknowledge", { id }, { facility: own.id });
        await this.#reload();
      });
    const isAnswered = own.state === "answered";
    const needed = `Give below, and save: ${own.missing.map(requestedItemName).join(", ")}.`;
    return h(
      "section.panel.entry",
      { "data-key": id, class: isAnswered ? "answered" : "requested" },
      h(
        "div",
        h("h3", `Status request: ${title}`),
        notes(`${client ? `From ${client}, due` : "Due"} at ${shortTime(due)}`),
        !isAnswered && h("p", needed),
      ),
      h(
        "div.options",
        stateBadge(own.state),
        !isAnswered &&
          !own.acknowledged &&
          button("Acknowledge", acknowledge, { class: "primary", disabled: this.#action.isBusy }),
        this.#session.roles.includes("coordinate") &&
          h("a.button", { href: link("request", { id }) }, "All answers"),
      ),
    );
  }
}
