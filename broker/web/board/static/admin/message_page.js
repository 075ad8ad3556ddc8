// For admins: one message, why it was refused, and its rows under their column names.

import { get, url } from "../common/api.js";
import { notes } from "../common/badges.js";
import { dateAndTime } from "../common/clock.js";
import { h, panel, patch, table } from "../common/dom.js";
import { number, plural } from "../common/words.js";
import { kindOf, outcome, peerOf } from "./messages_page.js";

const LINES = 2000;

/** @type {PageFactory} */
export default function messagePage() {
  const node = h("div");
  /** @type {string | undefined} */
  let shown;
  return {
    node,
    async load({ id = "" }, signal) {
      if (id === shown) return;
      const found = await get("api/messages/{id}", { id }, signal);
      const facts = [
        peerOf(found),
        dateAndTime(found.at),
        found.control_id,
        plural(found.size, "byte"),
      ];
      const download = h(
        "a.button",
        { href: url("api/messages/{id}/raw", { id }), download: `message-${found.id}.txt` },
        "Download",
      );
      patch(
        node,
        h(
          "div.bar",
          h(
            "div",
            h("h1", kindOf(found), " ", outcome(found)),
            notes(facts.filter(Boolean).join(" · ")),
          ),
          download,
        ),
        found.reason &&
          h("p.notice", { class: found.outcome === "refused" && "bad" }, found.reason),
        found.partial && h("p.notice", "This is only the start of a long message."),
        found.rows.length > 0 &&
          panel("Virtual table", table("rows", ["Row", "Columns"], found.rows.map(row))),
        found.documents.map((text) => panel("The report inside", lines(text))),
        panel("As on the wire", lines(found.text)),
      );
      shown = id;
    },
  };
}

/** @type {(row: Answer<"GET", "api/messages/{id}">["rows"][number]) => TableRow} */
const row = ({ line, table, cells, fault }) => ({
  key: line,
  state: table === "Facility" && "sum",
  cells: [
    [table, notes(`line ${line}`)],
    [
      fault && h("p.notice.bad", fault),
      h(
        "dl.cells",
        cells.map(({ column, value }) => h("div", h("dt", column), h("dd", value))),
      ),
    ],
  ],
});

/**
 * The lines are numbered, because a refusal names its line.
 * @param {string} text
 */
function lines(text) {
  const all = text.trimEnd().split("\n");
  return [
    h(
      "ol.source",
      all.slice(0, LINES).map((line) => h("li", line)),
    ),
    all.length > LINES && h("footer", `The first ${number(LINES)} lines are shown.`),
  ];
}
