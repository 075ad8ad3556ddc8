// One facility, in a dispatcher's order: can it take my patient, whom do I call, what changed.

import { link } from "../common/address.js";
import { get, url } from "../common/api.js";
import * as show from "../common/badges.js";
import { age, dateAndTime, shortTime } from "../common/clock.js";
import { h, panel, patch, table } from "../common/dom.js";
import { codeAsWords, nameOf, placeOf, serviceName, text } from "../common/words.js";
import * as cell from "./cells.js";
import { heading, outline } from "./outline.js";
import { RecentChanges } from "./recent_changes.js";
import { FacilityTimeline } from "./timeline.js";
import { warningList } from "./warnings.js";

const RANGES = { 1: "1 hour", 6: "6 hours", 24: "24 hours", 168: "7 days", 720: "30 days" };
const MAX_EXPORTED = 10_000;

/** @type {PageFactory} */
export default function facilityPage() {
  const [top, care, contact, rest] = Array.from({ length: 4 }, () => h("div"));
  const ranges = h("span.choices");
  const recent = new RecentChanges({ withNames: false });
  const timeline = new FacilityTimeline();
  const node = h(
    "div.facility",
    top,
    h(
      "div.split",
      care,
      h("div.aside", contact, panel("What changed", recent.node)),
      h("div.past", panel(["Over time", ranges], timeline.node)),
    ),
    h("details.panel.rest", h("summary", "Everything that it reported, and who said it"), rest),
  );
  return {
    node,
    async load({ id = "", hours = "" }, signal) {
      if (node.dataset.id !== id) node.hidden = true;
      node.dataset.id = id;
      const range = Object.hasOwn(RANGES, hours) ? hours : "24";
      const found = await get("api/facilities/{id}", { id }, signal);
      node.hidden = false;
      patch(top, header(found));
      patch(care, canItTake(found));
      patch(contact, whomToCall(found));
      patch(rest, h("div.everything", sources(found), everything(found)));
      const choices = Object.entries(RANGES).map(([hours, words]) =>
        h(
          "a.button",
          { href: link("facility", { id, hours }), "aria-current": hours === range && "true" },
          words,
        ),
      );
      const csv = url("api/facilities/{id}/history", { id, format: "csv", limit: MAX_EXPORTED });
      patch(ranges, choices, h("a.button.quiet", { href: csv, download: true }, "CSV"));
      // Counts are left to the graphs, so that they push no closure out of this list.
      recent.refresh({ id: found.id }, found.services);
      await timeline.refresh(found, range, signal);
    },
  };
}

/** @param {FacilityDetail} facility */
function header(facility) {
  const about = [
    facility.id,
    codeAsWords(facility.kind ?? ""),
    placeOf(facility),
    facility.regions,
  ];
  const warning = "Overdue. Everything here is old, and none of it is counted or offered.";
  return [
    h(
      "div.bar",
      h("div", h("h1", nameOf(facility)), show.notes(about.flat().filter(Boolean).join(" · "))),
      h(
        "div",
        "Updated ",
        h("b", age(facility.last_update)),
        show.notes(dateAndTime(facility.last_update)),
      ),
    ),
    facility.overdue && h("p.notice.overdue", warning),
  ];
}

/** @param {FacilityDetail} facility */
function canItTake(facility) {
  const { ambulances, availability } = facility;
  const codes = availability.map(({ code }) => code);
  /** @type {(heading: string, facts: Content[]) => Content} */
  const group = (heading, facts) =>
    facts.flat().some(Boolean) && [h("h2", heading), h("div.facts", facts)];
  // The warnings have the start of the remark. Only a long one needs to be given again.
  const remark = text(facility.remarks);
  const times = [
    ambulances.since && `since ${shortTime(ambulances.since)}`,
    show.endInWords(ambulances),
  ];
  return h(
    "section.panel.padded.care",
    h(
      "div.verdict",
      h("h2", "Ambulances"),
      show.ambulanceBadge(ambulances),
      h(
        "div",
        h("b", show.reasonInWords(ambulances)),
        show.notes(times.filter(Boolean).join(", ")),
      ),
    ),
    warningList(facility, { codes, remarked: codes }),
    remark.length > 190 && h("p.remarks", remark),
    h(
      "div.groups",
      group("At the ED", cell.departmentFacts(facility)),
      group("Free beds", cell.serviceFacts(facility)),
    ),
  );
}

/** @param {FacilityDetail} facility */
function whomToCall(facility) {
  const { addresses: [address] = [], electronic_addresses: others = [] } =
    facility.organization ?? {};
  const { lines = [], street, city, state, postcode } = address ?? {};
  const written = [...lines, street, city, state, postcode].filter(Boolean).join(", ");
  return panel(
    "Whom to call",
    h(
      "div.padded.contact",
      cell.phones(facility),
      show.notes(written, ...others.map((each) => each.address)),
    ),
  );
}

/** @param {FacilityDetail} facility */
function sources({ parts }) {
  /** @type {(part: FacilityDetail["parts"][number]) => TableRow} */
  const row = ({ part, as_of, source, stale }) => ({
    key: part,
    state: stale && "is-overdue",
    cells: [partName(part), [age(as_of), stale && show.notes("stale")], source || "–"],
  });
  return panel("Who said what, and when", table("parts", ["Part", "Age", "From"], parts.map(row)));
}

/** @param {string} part */
function partName(part) {
  const [, code, aspect] = part.match(/^services\.(.*)\.(\w+)$/) ?? [];
  return code ? `${serviceName(code)}: ${aspect}` : heading(part);
}

/** @param {FacilityDetail} found */
function everything(found) {
  const { availability, ed, overdue, drill, store_failing, report, marks, ...rest } = found;
  const { parts: _, ambulances, warnings, ...reported } = rest;
  /** @param {[string, unknown]} field */
  const isSection = ([key, value]) =>
    typeof value === "object" &&
    !["name", "status", "period"].includes(key) &&
    !key.endsWith("remarks");
  const parts = Object.entries(reported);
  /** @type {[string, unknown][]} */
  const sections = [
    ["facility", Object.fromEntries(parts.filter((part) => !isSection(part)))],
    ...parts.filter(isSection),
    ["the report it came in", report],
  ];
  return sections.map(([key, value]) =>
    panel(heading(key), h("div.outline", outline(value, key, overdue))),
  );
}
