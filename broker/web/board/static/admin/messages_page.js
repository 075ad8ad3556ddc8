// For admins: the record of messages in and out.

import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { dateAndTime } from "../common/clock.js";
import { empty, field, h, patch, setOptions, table } from "../common/dom.js";
import { amend, link } from "../common/address.js";
import { spelt } from "../common/words.js";

const PAGE = 50;
const TONES = { accepted: "good", sent: "good", refused: "bad", ignored: "unknown" };
const HEADINGS = ["Message", "Outcome", "Peer", "Time", "Reason"];

export const outcome = (message) => badge(TONES[message.outcome], spelt(message.outcome));
export const kindOf = (message) => message.type || "Unrecognised message";
export const peerOf = (message) =>
  `${message.direction === "in" ? "from" : "to"} ${message.client || message.peer}`;

export default function messages(_, refresh) {
  let shown; // The list holds still while someone reads it.
  const again = () => {
    shown = undefined;
    refresh();
  };
  const filter =
    (name) =>
    ({ target }) =>
      amend({ [name]: target.value || undefined, before: undefined });
  const outcomes = h("select", { onchange: filter("outcome") });
  const directions = h("select", { onchange: filter("direction") });
  const controlId = h("input", {
    type: "search",
    placeholder: "MSH-10",
    oninput: filter("control_id"),
  });
  const list = h("section.panel");
  const filters = [
    field("Outcome", outcomes),
    field("Direction", directions),
    field("Control ID", controlId),
    h("button", { type: "button", onclick: again }, "Refresh"),
  ];
  const options = (...values) => [["", "Any"], ...values.map((value) => [value, spelt(value)])];
  return {
    node: [h("div.bar", h("h1", "Messages"), h("div.filters", filters)), list],
    async load(params, signal) {
      if (shown === JSON.stringify(params)) return;
      const found = await get("api/messages", { ...params, limit: PAGE }, signal);
      shown = JSON.stringify(params);
      setOptions(outcomes, options(...Object.keys(TONES)), params.outcome ?? "");
      setOptions(directions, options("in", "out"), params.direction ?? "");
      if (document.activeElement !== controlId) controlId.value = params.control_id ?? "";
      const to = (words, changes) =>
        h("a.button", { href: link("messages", { ...params, ...changes }) }, words);
      patch(
        list,
        found.length ? table("messages", HEADINGS, found.map(row)) : empty("No message to show."),
        h(
          "footer",
          h(
            "span",
            params.subscription ? `Of subscription ${params.subscription}` : "Newest first",
          ),
          params.subscription && to("Of all", { subscription: undefined }),
          params.before && to("Newest", { before: undefined }),
          found.length === PAGE && to("Older", { before: found.at(-1).id }),
        ),
      );
    },
  };
}

const row = (message) => ({
  key: message.id,
  cells: [
    [
      h("a.name", { href: link("message", { id: message.id }) }, kindOf(message)),
      notes(message.control_id),
    ],
    outcome(message),
    [peerOf(message), notes(message.client && message.peer)],
    dateAndTime(message.at),
    message.reason || h("span.none", "–"),
  ],
});
