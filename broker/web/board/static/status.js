// The wall: totals, every facility and the map.

import { get } from "./api.js";
import { ED } from "./badges.js";
import { field, h, patch, setOptions } from "./dom.js";
import { Listing, PAGE } from "./listing.js";
import { FacilityMap } from "./map.js";
import { amend, facilityLink } from "./route.js";
import { breadcrumbs, cards, leading } from "./summary.js";
import { Unreported } from "./unreported.js";
import { serviceOptions } from "./words.js";

const ED_OPTIONS = [["", "Any"], ...Object.entries(ED).map(([state, [, word]]) => [state, word])];
const CARDS = 7;

export default function status(session) {
  const filter =
    (name) =>
    ({ target }) => {
      const value = target.type === "checkbox" ? target.checked && 1 : target.value;
      amend({ [name]: value || undefined, after: undefined });
    };
  const words = h("input", { type: "search", placeholder: "Name or city", oninput: filter("q") });
  const service = h("select", { onchange: filter("service") });
  const ed = h("select", { onchange: filter("ed") });
  const free = h("input", { type: "checkbox", onchange: filter("free") });
  const [heading, summary, listing] = [h("div"), h("div.cards"), new Listing()];
  const [silent, unreported] = [h("div"), new Unreported()];
  const map = new FacilityMap(session, (_, site) => site && location.assign(facilityLink(site.id)));
  const toMap = h(
    "button.narrow",
    { type: "button", onclick: () => map.node.scrollIntoView() },
    "Map",
  );
  const filters = h(
    "div.filters",
    { role: "search" },
    [field("Search", words), field("Service", service), field("ED traffic", ed)],
    h("div.extras", h("label.check", free, "Free bed"), toMap),
  );
  return {
    node: [
      h("div.bar", heading, filters),
      summary,
      h("div.split", h("div", listing.node, silent), map.node),
    ],
    close: () => map.close(),
    async load(params, signal) {
      const { after, ...wanted } = params;
      const area = { state: params.state, county: params.county };
      const [page, { total }, sites] = await Promise.all([
        get("api/facilities", { ...wanted, after, limit: PAGE }, signal),
        get("api/totals", area, signal),
        map.fetch(wanted, signal),
      ]);
      if (document.activeElement !== words) words.value = params.q ?? "";
      setOptions(service, serviceOptions(total, params.service, "Any"), params.service ?? "");
      setOptions(ed, ED_OPTIONS, params.ed ?? "");
      free.checked = Boolean(params.free);
      patch(heading, breadcrumbs("", area));
      patch(summary, cards(total, leading(total.services, CARDS), area));
      listing.show(page, params);
      map.show({ sites }, JSON.stringify(wanted));
      await unreported.refresh(total.facilities, signal);
      patch(silent, unreported.draw(params));
    },
  };
}
