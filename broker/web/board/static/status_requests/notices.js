// What a hospital sees on its form of the status requests that were sent to it.

import { link } from "../common/address.js";
import { badge, notes } from "../common/badges.js";
import { shortTime } from "../common/clock.js";
import { h } from "../common/dom.js";
import { requestedItemName } from "../common/words.js";

/** @import { Writes } from "../common/write.js" */
/** @typedef {{ request: StatusRequest, own: RequestedFacility }} ReceivedRequest */

/**
 * Each open request to this facility, with the facility's own row of it.
 * @type {(id: string, requests: StatusRequest[]) => ReceivedRequest[]}
 */
export const requestsTo = (id, requests) =>
  requests.flatMap((request) =>
    request.facilities.filter((each) => each.id === id).map((own) => ({ request, own })),
  );

/**
 * @type {(session: Session, received: ReceivedRequest[], writes: Writes,
 *   reload: () => Promise<void>) => HTMLElement}
 */
export function requestNotices(session, received, writes, reload) {
  /** @param {ReceivedRequest} received */
  function notice({ request: { id, title, due }, own }) {
    const name = `acknowledge ${id}`;
    const acknowledge = () =>
      writes.run(name, "Not sent", async (send) => {
        await send("POST", "api/requests/{id}/acknowledge", { id }, { facility: own.id });
        await reload();
      });
    const isAnswered = own.state === "answered";
    const wanted = own.missing.map(requestedItemName).join(", ");
    const isLate = own.state === "late";
    let progress = writes.button(name, "We have seen this", acknowledge);
    if (own.acknowledged) progress = badge("warn", "Seen, not yet answered");
    if (isAnswered) progress = badge("good", "Answered");
    return h(
      "section.panel.request",
      { "data-key": id, class: isAnswered ? "answered" : "requested" },
      h("h2", `Status request: ${title}`),
      h(
        "div.steps",
        h(
          "div",
          { hidden: isAnswered },
          h(
            "p",
            `Please give: ${wanted}. ${isLate ? "It was due at" : "Answer by"} ${shortTime(due)}.`,
          ),
          notes("Enter them below and save. If they are right already, confirm at the bottom."),
        ),
        h(
          "div.actions",
          progress,
          session.roles.includes("coordinate") &&
            h("a.button", { href: link("request", { id }) }, "All answers"),
        ),
        writes.notice(name),
      ),
    );
  }
  return h("div", { role: "alert" }, received.map(notice));
}
