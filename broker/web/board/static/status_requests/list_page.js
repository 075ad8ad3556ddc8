// The list of status requests.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { age } from "../common/clock.js";
import { empty, h, patch, table } from "../common/dom.js";
import { number, requestedItemName } from "../common/words.js";
import { stateCounts } from "./states.js";

const HEADINGS = ["Request", "State", "Answers", "Opened"];

/** @type {PageFactory} */
export default function requestListPage(session) {
  const node = h("div");
  /** @param {StatusRequest} request */
  const row = ({ id, title, ask, totals, opened, closed }) => ({
    key: id,
    cells: [
      [
        h("a.name", { href: link("request", { id }) }, title),
        notes(ask.map(requestedItemName).join(", ")),
      ],
      closed ? badge("unknown", "Closed") : badge("warn", "Running"),
      stateCounts(totals),
      age(opened),
    ],
  });
  return {
    node,
    async load(_, signal) {
      const { requests, total } = await get("api/requests", {}, signal);
      const start = h("a.button.primary", { href: link("ask") }, "New request");
      patch(
        node,
        h("div.bar", h("h1", "Status requests"), session.roles.includes("coordinate") && start),
        h(
          "section.panel",
          requests.length ? table("requests", HEADINGS, requests.map(row)) : empty("None yet."),
          total > requests.length && h("footer", `${requests.length} of ${number(total)}`),
        ),
      );
    },
  };
}
