// The audit trail: who changed what, and when.

import { link, setParams } from "../common/address.js";
import { HttpError, get, url } from "../common/api.js";
import { badge, notes, toneOfEvent } from "../common/badges.js";
import { dateAndTime, shortDateAndTime } from "../common/clock.js";
import { empty, field, h, patch, setOptions, table } from "../common/dom.js";
import { FacilityNames } from "../common/facility_names.js";
import { eventInWords, idsIn } from "./event_words.js";

const [PAGE, EXPORTED] = [50, 10_000];
const HEADINGS = ["What", "Hospital", "Kind", "Who", "When"];
/** @type {Record<AuditEvent["kind"], string>} */
const KINDS = {
  ed: "ED",
  restriction: "Restriction",
  hold: "Hold",
  request: "Request",
  facility: "Hospital",
  service: "Service",
  beds: "Beds",
  report: "Report",
  overdue: "Overdue",
  stale: "Stale",
  refused: "Refused",
  retired: "Retired",
  registry: "Registry",
  episodes: "Earlier history",
  access: "Access",
};

/**
 * The start of a day in this browser's zone, or of a later one.
 * @type {(day: string | undefined, daysLater: number) => string | undefined}
 */
export function startOf(day, daysLater) {
  const start = new Date(`${day}T00:00`);
  // While a year is being typed, a date box gives 0002, 0020 and 0203.
  if (!(start.getFullYear() >= 2000 && start.getFullYear() < 3000)) return undefined;
  start.setDate(start.getDate() + daysLater);
  return start.toISOString();
}

/** @type {PageFactory} */
export default function eventsPage() {
  /** @type {(name: string) => Handler<HTMLInputElement | HTMLSelectElement>} */
  const filter =
    (name) =>
    ({ target }) =>
      setParams({ [name]: target.value.trim() || undefined, before: undefined });
  /** @type {(name: string, type: string) => HTMLInputElement} */
  const box = (name, type) => h("input", { type, name, maxlength: 200, oninput: filter(name) });
  const kinds = h("select", { onchange: filter("kind") });
  const boxes = {
    Hospital: box("name", "search"),
    Who: box("who", "search"),
    From: box("from", "date"),
    To: box("to", "date"),
  };
  const [list, names] = [h("section.panel"), new FacilityNames()];
  const fields = Object.entries(boxes).map(([label, input]) => field(label, input));
  const filters = h("div.filters", fields, field("Kind", kinds));
  return {
    node: h("div.admin", h("div.bar", h("h1", "Events"), filters), list),
    async load(params, signal) {
      setOptions(kinds, [["", "Any"], ...Object.entries(KINDS)], params.kind ?? "");
      for (const input of Object.values(boxes)) {
        if (document.activeElement !== input) input.value = params[input.name] ?? "";
      }
      const { from, to: last, ...others } = params;
      const wanted = { since: startOf(from, 0), until: startOf(last, 1), ...others };
      let found;
      try {
        found = await get("api/events", { ...wanted, limit: PAGE }, signal);
      } catch (error) {
        // One letter of a name may match too many hospitals. The filters must stay, to go on.
        if (!(error instanceof HttpError && error.status === 400)) throw error;
        return patch(list, empty(`Nothing can be shown: ${error.message}.`));
      }
      const { events, next } = found;
      await names.fetch([...events.flatMap(idsIn), params.facility ?? ""].filter(Boolean), signal);
      /** @type {(words: string, changes: Query) => HTMLElement} */
      const to = (words, changes) =>
        h("a.button", { href: link("events", { ...params, ...changes }) }, words);
      const csv = url("api/events", { ...wanted, format: "csv", limit: EXPORTED });
      const rows = events.map((event) => row(event, names));
      const none = next ? "None among the newest. Press Older to search on." : "No event to show.";
      patch(
        list,
        params.facility &&
          h(
            "h2",
            `Of ${names.of(params.facility)}`,
            h("span.choices", to("Show all", { facility: undefined, before: undefined })),
          ),
        rows.length ? table("events", HEADINGS, rows) : empty(none),
        h(
          "footer",
          h("span", "Newest first"),
          h("a.button", { href: csv, download: true }, "CSV"),
          params.before && to("Newest", { before: undefined }),
          next && to("Older", { before: next }),
        ),
      );
    },
  };
}

/** @type {(event: AuditEvent, names: FacilityNames) => TableRow} */
function row(event, names) {
  const { at, facility, facility_name, who, person } = event;
  return {
    key: event.id,
    cells: [
      eventInWords(event, (id) => names.of(id)),
      facility
        ? h("a", { href: link("events", { facility }) }, facility_name || facility)
        : h("span.none", "–"),
      badge(toneOfEvent(event), KINDS[event.kind]),
      who
        ? [h("a", { href: link("events", { who }) }, person || who), notes(person && who)]
        : h("span.none", "–"),
      h("time", { datetime: at, title: dateAndTime(at) }, shortDateAndTime(at)),
    ],
  };
}
