// Where can this patient go: the nearest facilities with a free bed of one service.

import { get } from "./api.js";
import * as show from "./badges.js";
import { empty, field, h, panel, patch, setOptions, table } from "./dom.js";
import { FacilityMap } from "./map.js";
import { coordinates, suggest, written } from "./places.js";
import { amend } from "./route.js";
import { counted, isSameCode, serviceName, serviceOptions } from "./words.js";

const RESULTS = 10;
const ANY_DISTANCE = 20_100; // Half the way round the world, in km.
const HEADINGS = [
  "Facility",
  "Straight line",
  "Free beds",
  "ED traffic",
  "Offload",
  "Status",
  "Updated",
];

export default function find(session) {
  const choose = ({ name, at }) => {
    patch(suggestions);
    place.value = name;
    amend({ place: name, at: written(at) });
  };
  const offer = () => {
    amend({ place: undefined, at: undefined }); // Results must not outlive their place.
    const found = suggest(place.value, map.sites);
    const button = (each) =>
      h(
        "button",
        { type: "button", onclick: () => choose(each) },
        each.name,
        h("small", each.kind),
      );
    suggestions.replaceChildren(...found.map(button));
    if (place.value.trim() && !found.length) {
      suggestions.append(empty("No facility reports such a place. Click the map instead."));
    }
  };
  const takeFirst = (event) =>
    event.key === "Enter" && suggestions.querySelector("button")?.click();
  const service = h("select", { onchange: () => amend({ service: service.value || undefined }) });
  const place = h("input", {
    placeholder: "Town, facility, or latitude, longitude",
    autocomplete: "off",
    oninput: offer,
    onkeydown: takeFirst,
  });
  const [suggestions, results] = [h("div.suggestions"), h("div.results")];
  const map = new FacilityMap(session, ({ lat, lng }) =>
    choose({ name: written([lat, lng]), at: [lat, lng] }),
  );
  const question = h(
    "section.panel.question",
    h("h1", "Where can this patient go?"),
    h("div.filters", field("Needs a bed in", service), field("Is at", place)),
    suggestions,
  );
  let asked;
  return {
    node: h("div.split", h("div", question, results), map.node),
    close: () => map.close(),
    async load(params, signal) {
      const [code, origin] = [params.service, coordinates(params.at)];
      if (asked !== `${code} ${origin}`) patch(results);
      asked = `${code} ${origin}`;
      const [{ total }, sites, found] = await Promise.all([
        get("api/totals", {}, signal),
        map.fetch({}, signal),
        code && origin ? search(code, origin, signal) : undefined,
      ]);
      setOptions(service, serviceOptions(total, code, "Choose a service"), code ?? "");
      if (origin && document.activeElement !== place) place.value = params.place ?? params.at;
      const hint = empty("Choose a service, then type a place or click the map.");
      patch(results, found ? answer(code, found) : hint);
      const ranks = new Map(found?.offered.map(({ id }, index) => [id, index + 1]));
      const nearest = sites.filter(({ id }) => ranks.get(id) <= 5).map((site) => site.at);
      map.show({ sites, origin, ranks }, found ? asked : "", found && [origin, ...nearest]);
    },
  };
}

async function search(service, origin, signal) {
  const near = [...origin, ANY_DISTANCE].join();
  const [free, anywhere, closest] = await Promise.all([
    get("api/facilities", { service, near, free: 1, limit: RESULTS }, signal),
    get("api/facilities", { service, free: 1, limit: 1 }, signal),
    get("api/facilities", { service, near, limit: RESULTS }, signal),
  ]);
  const hasNoFreeBed = (each) => bedsOf(each, service) && !bedsOf(each, service).free;
  return {
    offered: free.facilities,
    passedOver: closest.facilities.filter(hasNoFreeBed),
    unplaced: anywhere.total - free.total,
  };
}

const bedsOf = (facility, code) => facility.availability.find((b) => isSameCode(b.code, code));

function answer(code, { offered, passedOver, unplaced }) {
  const row = (facility, rank) => ({
    key: facility.id,
    state: facility.overdue
      ? "is-overdue"
      : ["closed", "not_ok"].includes(facility.ed) && "is-shut",
    cells: [
      h("div.ranked", rank && h("span.rank", rank), h("div", show.title(facility))),
      h("b.distance", `${facility.distance_km.toFixed(1)} km`),
      [show.beds(facility, bedsOf(facility, code)), show.notes(...show.remarksOn(facility, code))],
      show.emergency(facility),
      show.offload(facility),
      show.overall(facility),
      show.updated(facility),
    ],
  });
  const available = panel(
    `Nearest with a free bed: ${serviceName(code)}`,
    offered.length
      ? table(
          "offered",
          HEADINGS,
          offered.map((facility, index) => row(facility, index + 1)),
        )
      : empty("No facility with a known position reports a free bed now."),
    h(
      "footer",
      "Distances are straight lines, not roads. Check the ED before you send.",
      unplaced > 0 &&
        ` Not listed: ${counted(unplaced, "facility", "facilities")} with no position.`,
    ),
  );
  const others = passedOver.map((facility) => row(facility));
  return [
    available,
    others.length > 0 &&
      h(
        "details.panel",
        h("summary", `Nearby, but not offered (${others.length})`),
        table("passed", HEADINGS, others),
      ),
  ];
}
