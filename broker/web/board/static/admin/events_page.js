// The audit trail: who changed what, and when.

import { link, setParams } from "../common/address.js";
import { get, url } from "../common/api.js";
import { badge, toneOfEvent } from "../common/badges.js";
import { dateAndTime } from "../common/clock.js";
import { empty, field, h, patch, setOptions, table } from "../common/dom.js";
import { FacilityNames } from "../common/facility_names.js";
import { codeAsWords } from "../common/words.js";

const [PAGE, EXPORTED] = [50, 10_000];
const HEADINGS = ["What", "Facility", "Kind", "Who", "When"];
const KINDS = [
  "ed",
  "restriction",
  "request",
  "facility",
  "service",
  "beds",
  "report",
  "overdue",
  "stale",
  "refused",
  "retired",
  "registry",
  "episodes",
  "access",
];

/** @param {string} kind */
const kindName = (kind) => (kind === "ed" ? "ED" : codeAsWords(kind));

/** @type {PageFactory} */
export default function eventsPage() {
  /** @type {(name: string) => Handler<HTMLInputElement | HTMLSelectElement>} */
  const filter =
    (name) =>
    ({ target }) =>
      setParams({ [name]: target.value.trim() || undefined, before: undefined });
  const kinds = h("select", { onchange: filter("kind") });
  const facility = h("input", { type: "search", placeholder: "Id", onchange: filter("facility") });
  const [list, names] = [h("section.panel"), new FacilityNames()];
  const filters = h("div.filters", field("Kind", kinds), field("Facility", facility));
  return {
    node: [h("div.bar", h("h1", "Events"), filters), list],
    async load(params, signal) {
      const { events, next } = await get("api/events", { ...params, limit: PAGE }, signal);
      await names.fetch(events.map((event) => event.facility).filter(Boolean), signal);
      const options = KINDS.map((kind) => [kind, kindName(kind)]);
      setOptions(kinds, [["", "Any"], ...options], params.kind ?? "");
      if (document.activeElement !== facility) facility.value = params.facility ?? "";
      /** @type {(words: string, before?: number) => HTMLElement} */
      const to = (words, before) =>
        h("a.button", { href: link("events", { ...params, before }) }, words);
      const csv = url("api/events", { ...params, format: "csv", limit: EXPORTED });
      patch(
        list,
        events.length
          ? table(
              "events",
              HEADINGS,
              events.map((event) => row(event, names)),
            )
          : empty("No event to show."),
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

/** @type {(event: AuditEvent, names: FacilityNames) => TableRow} */
const row = (event, names) => ({
  key: event.id,
  cells: [
    event.text,
    event.facility &&
      h("a", { href: link("events", { facility: event.facility }) }, names.of(event.facility)),
    badge(
      toneOfEvent(event),
      `${kindName(event.kind)}: ${event.action.replace("_ok", " OK").replaceAll("_", " ")}`,
    ),
    event.person || event.who || h("span.none", "–"),
    dateAndTime(event.at),
  ],
});
