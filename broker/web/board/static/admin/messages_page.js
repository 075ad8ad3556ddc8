// For admins: the record of messages in and out.

import { link, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { dateAndTime } from "../common/clock.js";
import { empty, field, h, patch, setOptions, table } from "../common/dom.js";
import { codeAsWords } from "../common/words.js";

const PAGE = 50;
/** @type {Record<MessageSummary["outcome"], Tone>} */
const TONES = { accepted: "good", sent: "good", refused: "bad", ignored: "unknown" };
const HEADINGS = ["Message", "Outcome", "Peer", "Time", "Reason"];

/** @param {MessageSummary} message */
export const outcome = (message) => badge(TONES[message.outcome], codeAsWords(message.outcome));
/** @param {MessageSummary} message */
export const kindOf = (message) => message.type || "Unrecognised message";
/** @param {MessageSummary} message */
export const peerOf = (message) =>
  `${message.direction === "in" ? "from" : "to"} ${message.client || message.peer}`;

/** @type {PageFactory} */
export default function messagesPage(session, refresh) {
  /**
   * The list is fetched once for each address, so that it holds still while someone reads it.
   * @type {string | undefined}
   */
  let shown;
  const again = () => {
    shown = undefined;
    refresh();
  };
  /** @type {(name: string) => Handler<HTMLInputElement | HTMLSelectElement>} */
  const filter =
    (name) =>
    ({ target }) =>
      setParams({ [name]: target.value || undefined, before: undefined });
  const outcomes = h("select", { onchange: filter("outcome") });
  const directions = h("select", { onchange: filter("direction") });
  const controlId = h("input", {
    type: "search",
    placeholder: "MSH-10",
    oninput: filter("control_id"),
  });
  const hospitals = h("select", { onchange: filter("facility") });
  const list = h("section.panel");
  const filters = [
    !session.bounded && field("Hospital", hospitals), // With bounds, only one's own are shown.
    field("Outcome", outcomes),
    field("Direction", directions),
    field("Control ID", controlId),
    h("button", { type: "button", onclick: again }, "Refresh"),
  ];
  /** @param {string[]} values */
  const options = (...values) => [
    ["", "Any"],
    ...values.map((value) => [value, codeAsWords(value)]),
  ];
  return {
    node: h("div.admin", h("div.bar", h("h1", "Messages"), h("div.filters", filters)), list),
    async load(params, signal) {
      if (shown === JSON.stringify(params)) return;
      const [found, places] = await Promise.all([
        get("api/messages", { ...params, limit: PAGE }, signal),
        hospitals.length ? undefined : get("board/hospitals", {}, signal),
      ]);
      shown = JSON.stringify(params);
      if (places) {
        const named = places.hospitals.map(({ id, name }) => [id, name]);
        setOptions(hospitals, [["", "Any"], ...named], "");
      }
      hospitals.value = params.facility ?? "";
      setOptions(outcomes, options(...Object.keys(TONES)), params.outcome ?? "");
      setOptions(directions, options("in", "out"), params.direction ?? "");
      if (document.activeElement !== controlId) controlId.value = params.control_id ?? "";
      /** @type {(words: string, changes: Query) => HTMLElement} */
      const to = (words, changes) =>
        h("a.button", { href: link("messages", { ...params, ...changes }) }, words);
      patch(
        list,
        found.length ? table("messages", HEADINGS, found.map(row)) : empty("No message to show."),
        h(
          "footer",
          h("span", whose(params)),
          (params.subscription || params.client) &&
            to("Of all", { subscription: undefined, client: undefined }),
          params.before && to("Newest", { before: undefined }),
          found.length === PAGE && to("Older", { before: found.at(-1)?.id }),
        ),
      );
    },
  };
}

/** @param {Params} params */
function whose({ subscription, client, facility }) {
  if (subscription) return `Of subscription ${subscription}`;
  if (client) return `Of ${client}`;
  return facility ? "All those of its people, systems and feeds, newest first" : "Newest first";
}

/** @param {MessageSummary} message */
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
