// The audit trail: who changed what, and when.

import { get, url } from "./api.js";
import { badge } from "./badges.js";
import { dateAndTime } from "./clock.js";
import { empty, field, h, patch, setOptions, table } from "./dom.js";
import { amend, link } from "./route.js";
import { spelt } from "./words.js";

const [PAGE, EXPORTED] = [50, 10_000];
const HEADINGS = ["What", "Facility", "Kind", "Who", "When"];
const KINDS = ["ed", "restriction", "request", "facility", "service", "beds", "report"].concat([
  "overdue",
  "stale",
  "refused",
  "retired",
  "registry",
]);
const TONES = {
  bad: ["closed", "not_ok", "down", "started", "extended", "late", "refused", "retired"],
  warn: ["advisory", "opened"],
  overdue: ["overdue", "stale"],
  good: ["normal", "up", "recovered", "answered"],
};

const kindName = (kind) => (kind === "ed" ? "ED" : spelt(kind));

function toneOf({ kind, action }) {
  if (kind === "request" && action === "closed") return "unknown";
  return Object.keys(TONES).find((tone) => TONES[tone].includes(action)) ?? "unknown";
}

export default function trail() {
  const filter =
    (name) =>
    ({ target }) =>
      amend({ [name]: target.value.trim() || undefined, before: undefined });
  const kinds = h("select", { onchange: filter("kind") });
  const facility = h("input", { type: "search", placeholder: "Id", onchange: filter("facility") });
  const list = h("section.panel");
  const filters = h("div.filters", field("Kind", kinds), field("Facility", facility));
  return {
    node: [h("div.bar", h("h1", "Events"), filters), list],
    async load(params, signal) {
      const { events, next } = await get("api/events", { ...params, limit: PAGE }, signal);
      const options = KINDS.map((kind) => [kind, kindName(kind)]);
      setOptions(kinds, [["", "Any"], ...options], params.kind ?? "");
      if (document.activeElement !== facility) facility.value = params.facility ?? "";
      const to = (words, before) =>
        h("a.button", { href: link("events", { ...params, before }) }, words);
      const csv = url("api/events", { ...params, format: "csv", limit: EXPORTED });
      patch(
        list,
        events.length ? table("events", HEADINGS, events.map(row)) : empty("No event to show."),
        h(
          "footer",
          h("span", "Newest first"),
          h("a.button", { href: csv, download: true }, "CSV"),
          params.before && to("Newest", undefined),
          next && to("Older", next),
        ),
      );
    },
  };
}

const row = (event) => ({
  key: event.id,
  cells: [
    event.text,
    h("a", { href: link("events", { facility: event.facility }) }, event.facility),
    badge(toneOf(event), `${kindName(event.kind)}: ${event.action.replace("_ok", " OK")}`),
    event.who || h("span.none", "–"),
    dateAndTime(event.at),
  ],
});
