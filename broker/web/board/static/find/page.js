// Where can this patient go: the nearest facilities with a free bed, or a working service.

import { get } from "../common/api.js";
import { TRAUMA } from "../facility/cells.js";
import { choice } from "../common/controls.js";
import { empty, field, h, patch, setOptions } from "../common/dom.js";
import { FacilityMap } from "../map/map.js";
import { RADII, answer, search } from "./results.js";
import { coordinates, suggest, written } from "../map/places.js";
import { amend } from "../common/address.js";
import { isSameCode, serviceOptions } from "../common/words.js";

const NEEDS = [
  ["bed", "A free bed"],
  ["working", "A working service"],
];
const WITHIN = [["", "Any distance"], ...RADII.map((km) => [String(km), `${km} km`])];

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
  const within = h("select", { onchange: () => amend({ km: within.value || undefined }) });
  const diverted = h("input", {
    type: "checkbox",
    onchange: () => amend({ diverted: diverted.checked ? 1 : undefined }),
  });
  const needs = h("div");
  const question = h(
    "section.panel.question",
    h("div.asks", h("h1", "Where can this patient go?"), needs),
    h("div.filters", field("Needs", service), field("Is at", place)),
    suggestions,
    h("div.filters", field("Within", within), h("label.check", diverted, "Include diverted EDs")),
  );
  let asked;
  return {
    node: h("div.split", h("div", question, results), map.node),
    close: () => map.close(),
    async load(params, signal) {
      const wish = {
        code: params.service,
        origin: coordinates(params.at),
        need: params.need === "working" ? "working" : "bed",
        km: RADII.find((km) => String(km) === params.km),
        withDiverted: Boolean(params.diverted),
      };
      const { code, origin } = wish;
      if (asked !== JSON.stringify(wish)) patch(results);
      asked = JSON.stringify(wish);
      patch(
        needs,
        choice("What is needed", NEEDS, wish.need, (need) => amend({ need })),
      );
      setOptions(within, WITHIN, String(wish.km ?? ""));
      diverted.checked = wish.withDiverted;
      const [{ total }, sites, found] = await Promise.all([
        get("api/totals", {}, signal),
        map.fetch({}, signal),
        code && origin ? search(wish, signal) : undefined,
      ]);
      // A trauma centre is reported apart from the services, and can still be asked for.
      const services = total.services.filter((each) => !isSameCode(each.code, TRAUMA));
      services.push({ code: TRAUMA });
      setOptions(service, serviceOptions({ services }, code, "Choose a service"), code ?? "");
      if (origin && document.activeElement !== place) place.value = params.place ?? params.at;
      const hint = empty("Choose a service, then type a place or click the map.");
      patch(results, found ? answer(wish, found) : hint);
      const ranks = new Map(found?.offered.map(({ id }, index) => [id, index + 1]));
      const nearest = sites
        .filter(({ id }) => ranks.get(id) <= 5 || (!ranks.size && id === found?.beyond?.id))
        .map((site) => site.at);
      map.show({ sites, origin, ranks }, found ? asked : "", found && [origin, ...nearest]);
    },
  };
}
