// One facility, in a dispatcher's order: can it take my patient, whom do I call, what changed.

import { facilityPath, get, url } from "../common/api.js";
import * as show from "../common/badges.js";
import * as cell from "./cells.js";
import { age, dateAndTime, now } from "../common/clock.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { heading, outline } from "./outline.js";
import { plots } from "./plot.js";
import { Recent } from "./recent_changes.js";
import { link } from "../common/address.js";
import { verdict, warningList } from "./warnings.js";
import { nameOf, number, placeOf, serviceName, spelt, text } from "../common/words.js";

const RANGES = { 6: "6 hours", 24: "24 hours", 168: "7 days", 720: "30 days" };
const [PLOTTED, EXPORTED] = [1000, 10_000];

export default function facility(session) {
  const [top, care, contact, past, rest] = Array.from({ length: 5 }, () => h("div"));
  const recent = new Recent({ withNames: false });
  const node = h(
    "div.facility",
    top,
    h("div.split", care, h("div", contact, panel("What changed", recent.node))),
    past,
    h("details.panel.rest", h("summary", "Everything that it reported, and who said it"), rest),
  );
  let [history, historyOf] = [];
  return {
    node,
    async load({ id = "", hours }, signal) {
      if (node.dataset.id !== id) {
        node.hidden = true;
        patch(past);
      }
      node.dataset.id = id;
      const range = Object.hasOwn(RANGES, hours) ? hours : "24";
      const path = facilityPath(id);
      const found = await get(path, {}, signal);
      node.hidden = false;
      patch(top, headline(found));
      patch(care, canItTake(found));
      patch(contact, whomToCall(found));
      patch(rest, h("div.everything", sources(found), everything(found)));
      recent.refresh({ id: found.id, counts: true }, found.services);
      const since = new Date(now() - range * 3600_000).toISOString();
      const version = [id, range, found.received].join();
      if (version !== historyOf) {
        historyOf = undefined;
        // History needs the store. Current status does not, and must not wait for it.
        history = await get(`${path}/history`, { since, limit: PLOTTED }, signal).catch(() => null);
        signal.throwIfAborted();
        historyOf = history && version;
      }
      const drawn = plots(history?.reports ?? [], session.overdue_after, found);
      const choices = Object.entries(RANGES).map(([hours, words]) =>
        h(
          "a.button",
          { href: link("facility", { id, hours }), "aria-current": hours === range && "true" },
          words,
        ),
      );
      const csv = url(`${path}/history`, { format: "csv", limit: EXPORTED });
      const overTime = panel(
        [
          "Free beds over time",
          h("span.choices", choices, h("a.button", { href: csv, download: true }, "CSV")),
        ],
        drawn.length ? h("div.plots", drawn) : empty(whyNoPlot(history)),
        drawn.length > 0 &&
          h(
            "footer",
            "Restrictions are not drawn. Red shading is when it reported that it was not OK.",
            history.more && ` Only the latest ${number(PLOTTED)} reports are drawn.`,
          ),
      );
      patch(past, overTime);
    },
  };
}

function whyNoPlot(history) {
  if (!history) return "The history cannot be read now.";
  const wasNotOk = ({ availability }) => availability.some(({ state }) => state === "not_ok");
  return history.reports.some(wasNotOk)
    ? "No bed counted as free in this time: the facility or its services were not OK."
    : "No bed count was reported in this time.";
}

function headline(facility) {
  const about = [facility.id, spelt(facility.kind ?? ""), placeOf(facility), facility.regions];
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

function canItTake(facility) {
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
  const group = (heading, facts) => facts.length > 0 && [h("h3", heading), h("div.facts", facts)];
  // The warnings have the start of the remark. Only a long one needs to be given again.
  const remark = text(facility.remarks);
  return panel(
    "Can it take my patient?",
    h(
      "div.padded",
      h(
        "div.facts.chief",
        fact("Status", verdict(facility), colour && colour !== "green" && show.painted(colour)),
        fact("ED", cell.emergency(facility)),
        fact("Offload", cell.offload(facility)),
        fact("Trauma", cell.trauma(facility)),
      ),
      warningList(facility),
      remark.length > 190 && h("p.remarks", remark),
      group(
        "Patients that the ED can take",
        colours.map((code) => fact(show.painted(code), cell.triage(facility, code))),
      ),
      group("Free beds and services", services),
    ),
  );
}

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

function sources({ parts }) {
  const row = ({ part, as_of, source, stale }) => ({
    key: part,
    state: stale && "is-overdue",
    cells: [partName(part), [age(as_of), stale && show.notes("stale")], source || "–"],
  });
  return panel("Who said what, and when", table("parts", ["Part", "Age", "From"], parts.map(row)));
}

function partName(part) {
  const [, code, aspect] = part.match(/^services\.(.*)\.(\w+)$/) ?? [];
  return code ? `${serviceName(code)}: ${aspect}` : heading(part);
}

function everything(found) {
  const { availability, ed, overdue, drill, store_failing, report, marks, ...rest } = found;
  const { parts: _, warnings, restrictions, ...reported } = rest;
  const isSection = ([key, value]) =>
    typeof value === "object" &&
    !["name", "status", "period"].includes(key) &&
    !key.endsWith("remarks");
  const parts = Object.entries(reported);
  const sections = [
    ["facility", Object.fromEntries(parts.filter((part) => !isSection(part)))],
    ...parts.filter(isSection),
    ["the report it came in", report],
  ];
  return sections.map(([key, value]) =>
    panel(heading(key), h("div.outline", outline(value, key, overdue))),
  );
}
