// For admins: one message, why it was refused, and its rows under their column names.

import { get } from "../common/api.js";
import { notes } from "../common/badges.js";
import { dateAndTime } from "../common/clock.js";
import { h, panel, patch, table } from "../common/dom.js";
import { kindOf, outcome, peerOf } from "./messages_page.js";
import { counted, number } from "../common/words.js";

const LINES = 2000;

export default function message() {
  const node = h("div");
  let shown;
  return {
    node,
    async load({ id }, signal) {
      if (id === shown) return;
      const path = `api/messages/${encodeURIComponent(id)}`;
      const found = await get(path, {}, signal);
      const facts = [
        peerOf(found),
        dateAndTime(found.at),
        found.control_id,
        counted(found.size, "byte"),
      ];
      const download = h(
        "a.button",
        { href: `${path}/raw`, download: `message-${found.id}.txt` },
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

/** Numbered, as a refusal names its line. */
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
