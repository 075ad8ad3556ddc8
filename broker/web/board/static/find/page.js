// Where can this patient go: the nearest facilities with a free bed, or a working service.

import { setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { choice } from "../common/controls.js";
import { empty, field, h, patch, setOptions } from "../common/dom.js";
import { isSameCode, serviceOptions } from "../common/words.js";
import { TRAUMA } from "../facility/cells.js";
import { FacilityMap } from "../map/map.js";
import { formatPosition, parsePosition, suggest } from "../map/places.js";
import { RADII, drawResults, needsNoBed, search } from "./results.js";

/** @type {Choice[]} */
const NEEDS = [
  ["bed", "A free bed"],
  ["working", "A working service"],
];
const WITHIN = [["", "Any distance"], ...RADII.map((km) => [String(km), `${km} km`])];

/** @type {PageFactory} */
export default function findPage(session) {
  /** @param {{ name: string, at: Position }} place */
  const choose = ({ name, at }) => {
    patch(suggestions);
    place.value = name;
    setParams({ place: name, at: formatPosition(at) });
  };
  const showSuggestions = () => {
    setParams({ place: undefined, at: undefined }); // Results for the old place must not stay.
    const found = suggest(place.value, map.sites);
    /** @param {import("../map/places.js").Place} each */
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
  /** @param {KeyboardEvent} event */
  const takeFirst = (event) =>
    event.key === "Enter" && suggestions.querySelector("button")?.click();
  const service = h("select", {
    onchange: ({ target }) => setParams({ service: target.value || undefined }),
  });
  const place = h("input", {
    placeholder: "Town, facility, or latitude, longitude",
    autocomplete: "off",
    oninput: showSuggestions,
    onkeydown: takeFirst,
  });
  const [suggestions, results] = [h("div.suggestions"), h("div.results")];
  const map = new FacilityMap(session, ({ lat, lng }) =>
    choose({ name: formatPosition([lat, lng]), at: [lat, lng] }),
  );
  const within = h("select", {
    onchange: ({ target }) => setParams({ km: target.value || undefined }),
  });
  const diverted = h("input", {
    type: "checkbox",
    onchange: ({ target }) => setParams({ diverted: target.checked ? 1 : undefined }),
  });
  const needs = h("div");
  const question = h(
    "section.panel.question",
    h("div.asks", h("h1", "Where can this patient go?"), needs),
    h("div.filters", field("Needs", service), field("Is at", place)),
    suggestions,
    h(
      "div.filters",
      field("Within", within),
      h("label.check", diverted, "Include closed and unknown EDs"),
    ),
  );
  let shownKey = "";
  return {
    node: h("div.split", h("div", question, results), map.node),
    close: () => map.close(),
    async load(params, signal) {
      const code = params.service;
      const origin = parsePosition(params.at);
      const options = {
        need: params.need === "working" ? "working" : "bed",
        km: RADII.find((km) => String(km) === params.km),
        withDiverted: Boolean(params.diverted),
      };
      const criteria = code && origin ? { code, origin, ...options } : undefined;
      const key = JSON.stringify([code, origin, options]);
      if (shownKey !== key) patch(results);
      shownKey = key;
      needs.hidden = needsNoBed(code ?? "");
      patch(
        needs,
        choice("What is needed", NEEDS, options.need, (need) => setParams({ need })),
      );
      setOptions(within, WITHIN, String(options.km ?? ""));
      diverted.checked = options.withDiverted;
      const [{ total }, sites, found] = await Promise.all([
        get("api/totals", {}, signal),
        map.fetch({}, signal),
        criteria && search(criteria, signal),
      ]);
      // A trauma centre is reported apart from the services, and can still be asked for.
      const others = total.services.filter((each) => !isSameCode(each.code, TRAUMA));
      const services = [...others, { code: TRAUMA }];
      setOptions(service, serviceOptions({ services }, code, "Choose a service"), code ?? "");
      if (origin && document.activeElement !== place) place.value = params.place ?? params.at ?? "";
      const hint = empty("Choose a service, then type a place or click the map.");
      patch(results, criteria && found ? drawResults(criteria, found) : hint);
      const ranks = new Map(found?.offered.map(({ id }, index) => [id, index + 1]));
      const nearest = sites
        .filter(
          ({ id }) => (ranks.get(id) ?? Infinity) <= 5 || (!ranks.size && id === found?.beyond?.id),
        )
        .map((site) => site.at);
      map.show(
        { sites, origin, ranks },
        found ? shownKey : "",
        found && origin && [origin, ...nearest],
      );
    },
  };
}
