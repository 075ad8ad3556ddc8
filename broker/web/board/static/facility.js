// One facility: its status, its beds over time, and everything that it reported.

import { facilityPath, get, url } from "./api.js";
import * as show from "./badges.js";
import { age, dateAndTime, now } from "./clock.js";
import { empty, h, panel, patch, table } from "./dom.js";
import { allBeds } from "./listing.js";
import { heading, outline } from "./outline.js";
import { plots } from "./plot.js";
import { link } from "./route.js";
import { nameOf, number, placeOf, serviceName, text } from "./words.js";

const RANGES = { 6: "6 hours", 24: "24 hours", 168: "7 days", 720: "30 days" };
const [PLOTTED, EXPORTED] = [1000, 10_000];

export default function facility(session) {
  const node = h("div.facility");
  let [history, historyOf] = [];
  return {
    node,
    async load({ id = "", hours }, signal) {
      if (node.dataset.id !== id) patch(node);
      node.dataset.id = id;
      const range = Object.hasOwn(RANGES, hours) ? hours : "24";
      const path = facilityPath(id);
      const found = await get(path, {}, signal);
      const since = new Date(now() - range * 3600_000).toISOString();
      const version = [id, range, found.received].join();
      if (version !== historyOf) {
        historyOf = undefined;
        // History needs the store. Current status does not, and must not wait for it.
        history = await get(`${path}/history`, { since, limit: PLOTTED }, signal).catch(() => null);
        signal.throwIfAborted();
        historyOf = history && version;
      }
      const drawn = plots(history?.reports ?? [], session.overdue_after);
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
        history?.more && h("footer", `Only the latest ${number(PLOTTED)} reports are drawn.`),
      );
      patch(
        node,
        headline(found),
        overTime,
        h("div.everything", sources(found), everything(found)),
      );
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
  const fact = (caption, ...content) =>
    h("div.card", h("span.caption", caption), h("div", content));
  const warning = "Overdue. Everything here is old, and none of it is counted or offered.";
  return h(
    "div",
    h(
      "div.bar",
      h(
        "div",
        h("h1", nameOf(facility)),
        show.notes([facility.id, placeOf(facility)].filter(Boolean).join(" · ")),
      ),
    ),
    facility.overdue && h("p.notice", warning),
    h(
      "div.cards.facts",
      fact("Status", show.overall(facility)),
      fact("ED traffic", show.emergency(facility)),
      fact("Offload", show.offload(facility)),
      fact("Updated", show.updated(facility), show.notes(dateAndTime(facility.last_update))),
    ),
    panel(
      "Free beds",
      h(
        "div.padded",
        allBeds(facility),
        facility.remarks &&
          h("p.remarks", text(facility.remarks), show.dated({ as_of: facility.remarks_as_of })),
      ),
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
