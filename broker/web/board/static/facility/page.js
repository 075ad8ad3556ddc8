// One facility, in a dispatcher's order: can it take my patient, whom do I call, what changed.

import { link } from "../common/address.js";
import { get, url } from "../common/api.js";
import * as show from "../common/badges.js";
import { age, dateAndTime, now } from "../common/clock.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { codeAsWords, nameOf, number, placeOf, serviceName, text } from "../common/words.js";
import * as cell from "./cells.js";
import { heading, outline } from "./outline.js";
import { plots } from "./plot.js";
import { RecentChanges } from "./recent_changes.js";
import { overallStatus, warningList } from "./warnings.js";

const RANGES = { 6: "6 hours", 24: "24 hours", 168: "7 days", 720: "30 days" };
const HISTORY = "api/facilities/{id}/history";
const MAX_PLOTTED = 1000;
const MAX_EXPORTED = 10_000;

/** @type {PageFactory} */
export default function facilityPage(session) {
  const [top, care, contact, past, rest] = Array.from({ length: 5 }, () => h("div"));
  const recent = new RecentChanges({ withNames: false });
  const node = h(
    "div.facility",
    top,
    h("div.split", care, h("div", contact, panel("What changed", recent.node))),
    past,
    h("details.panel.rest", h("summary", "Everything that it reported, and who said it"), rest),
  );
  /** @type {FacilityHistory | undefined} */
  let history;
  /** @type {string | undefined} */
  let historyVersion;
  return {
    node,
    async load({ id = "", hours = "" }, signal) {
      if (node.dataset.id !== id) {
        node.hidden = true;
        patch(past);
      }
      node.dataset.id = id;
      const range = Object.hasOwn(RANGES, hours) ? hours : "24";
      const found = await get("api/facilities/{id}", { id }, signal);
      node.hidden = false;
      patch(top, header(found));
      patch(care, canItTake(found));
      patch(contact, whomToCall(found));
      patch(rest, h("div.everything", sources(found), everything(found)));
      recent.refresh({ id: found.id, counts: true }, found.services);
      const since = new Date(now() - Number(range) * 3600_000).toISOString();
      const version = [id, range, found.received].join();
      if (version !== historyVersion) {
        historyVersion = undefined;
        // History needs the store. Current status does not, and must not wait for it.
        history = await get(HISTORY, { id, since, limit: MAX_PLOTTED }, signal).catch(
          () => undefined,
        );
        signal.throwIfAborted();
        historyVersion = history && version;
      }
      const drawn = plots(history?.reports ?? [], session.overdue_after, found);
      const choices = Object.entries(RANGES).map(([hours, words]) =>
        h(
          "a.button",
          { href: link("facility", { id, hours }), "aria-current": hours === range && "true" },
          words,
        ),
      );
      const csv = url(HISTORY, { id, format: "csv", limit: MAX_EXPORTED });
      const overTime = panel(
        [
          "Free beds over time",
          h("span.choices", choices, h("a.button", { href: csv, download: true }, "CSV")),
        ],
        drawn.length ? h("div.plots", drawn) : empty(noPlotReason(history)),
        drawn.length > 0 &&
          h(
            "footer",
            "Restrictions are not drawn. Red shading is when it reported that it was not OK.",
            history?.more && ` Only the latest ${number(MAX_PLOTTED)} reports are drawn.`,
          ),
      );
      patch(past, overTime);
    },
  };
}

/** @param {FacilityHistory | undefined} history */
function noPlotReason(history) {
  if (!history) return "The history cannot be read now.";
  const counts = history.reports.flatMap(({ availability }) => availability);
  return counts.some(({ state }) => state === "not_ok")
    ? "No bed counted as free in this time: the facility or its services were not OK."
    : "No bed count was reported in this time.";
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
    facility.overdue && h("p.notice", warning),
  ];
}

/** @param {FacilityDetail} facility */
function canItTake(facility) {
  /** @type {(caption: Content, ...content: Content[]) => HTMLElement} */
  const fact = (caption, ...content) =>
    h("div.fact", h("span.caption", caption), h("div", content));
  const { status: { colour } = {}, emergency_department: { triage = [] } = {} } = facility;
  const services = facility.availability
    .map(({ code }) => code)
    .toSorted((a, b) => serviceName(a).localeCompare(serviceName(b)))
    .map((code) =>
      fact(
        serviceName(code),
        cell.service(facility, code),
        show.notes(...cell.remarksOn(facility, code)),
      ),
    );
  const colours = [...new Set(triage.map(({ code = "" }) => code))];
  /** @type {(heading: string, facts: HTMLElement[]) => Content} */
  const group = (heading, facts) => facts.length > 0 && [h("h3", heading), h("div.facts", facts)];
  // The warnings have the start of the remark. Only a long one needs to be given again.
  const remark = text(facility.remarks);
  return panel(
    "Can it take my patient?",
    h(
      "div.padded",
      h(
        "div.facts.chief",
        fact(
          "Status",
          overallStatus(facility),
          colour && colour !== "green" && show.colourTag(colour),
        ),
        fact("ED", cell.emergency(facility)),
        fact("Offload", cell.offload(facility)),
        fact("Trauma", cell.trauma(facility)),
      ),
      warningList(facility),
      remark.length > 190 && h("p.remarks", remark),
      group(
        "Patients that the ED can take",
        colours.map((code) => fact(show.colourTag(code), cell.triage(facility, code))),
      ),
      group("Free beds and services", services),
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
  const { parts: _, warnings, ...reported } = rest;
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
