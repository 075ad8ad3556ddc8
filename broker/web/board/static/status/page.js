// The board: the matrix, recent changes and the map.

import { get } from "../common/api.js";
import { toneOfEvent } from "../common/badges.js";
import { h, panel, patch } from "../common/dom.js";
import { Filters, areaOf, wantedBy } from "./filters.js";
import { Listing, PAGE } from "./listing.js";
import { FacilityMap } from "../map/map.js";
import { chosenServices } from "./matrix.js";
import { Recent } from "../facility/recent_changes.js";
import { amend, facilityLink } from "../common/address.js";
import { chime, isSoundBlocked, prepareSound } from "./sound.js";
import { breadcrumbs, filteredBy, overview } from "./summary.js";
import { Unreported } from "./unreported.js";

const soonAfter = (promise) =>
  promise.then(() => new Promise((resolve) => setTimeout(resolve, 20)));

export default function status(session) {
  const [heading, summary, silent] = [h("div"), h("div"), h("div")];
  const [filters, listing, unreported] = [new Filters(), new Listing(), new Unreported()];
  const map = new FacilityMap(session, (_, site) => site && location.assign(facilityLink(site.id)));
  const sound = h("input", {
    type: "checkbox",
    onchange: () => amend({ sound: sound.checked ? 1 : undefined }),
  });
  const blocked = h("small.old", { hidden: true }, "is off until you click this page");
  const showBlocked = () => (blocked.hidden = !(sound.checked && isSoundBlocked()));
  const recent = new Recent({
    onNews(news) {
      if (sound.checked && news.some((change) => toneOfEvent(change) === "bad")) chime();
      const changed = recent.changedIds;
      if ([...changed].join() === [...listing.changed].join()) return;
      listing.changed = changed;
      listing.draw();
    },
  });
  const changes = panel(["Recent changes", h("label.check", sound, "Sound", blocked)], recent.node);
  let last; // The totals and columns that are on the screen.
  return {
    node: [
      h("div.bar", heading, filters.node),
      summary,
      h("div.split.board", h("div", listing.node, silent), h("div.side", changes, map.node)),
    ],
    close() {
      map.close();
      listing.close();
      document.body.classList.remove("wall");
    },
    async load(params, signal) {
      const [wanted, area, { after, sort }] = [wantedBy(params), areaOf(params), params];
      const isNarrowed = Object.keys(wanted).some((name) => !(name in area));
      const listed = get("api/facilities", { ...wanted, sort, after, limit: PAGE }, signal);
      const summed = Promise.all([
        get("api/totals", area, signal),
        isNarrowed && get("api/totals", wanted, signal),
      ]);
      const subject = JSON.stringify(params);
      // A nation's totals take longer than its rows, and the rows do not wait for them.
      const [page, isSummed] = await Promise.all([
        listed,
        Promise.race([summed, soonAfter(listed)]),
      ]);
      document.body.classList.toggle("wall", Boolean(params.wall));
      if (!isSummed && last?.subject === subject) listing.show(page, last.sums, last.codes, params);
      if (!isSummed && !last)
        listing.show(page, { facilities: page.total, services: [] }, [], params);
      const [{ total }, narrowed] = await summed;
      const codes = chosenServices(params, total);
      last = { subject, codes, sums: narrowed ? narrowed.total : total };
      filters.show(params, total, codes);
      patch(heading, breadcrumbs("", area), params.wall && filteredBy(wanted));
      patch(summary, overview(total));
      listing.show(page, last.sums, codes, params);
      sound.checked = Boolean(params.sound);
      if (sound.checked) prepareSound(showBlocked);
      showBlocked();

      // The rows are on the screen before any of this is asked for.
      await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
      signal.throwIfAborted();
      // Changes are of the whole area: a hospital that has just closed may have left the filter.
      recent.refresh(area, total.services);
      const [sites] = await Promise.all([
        map.fetch(wanted, signal),
        unreported.refresh(total.facilities, signal),
      ]);
      map.show({ sites }, JSON.stringify([wanted, params.wall]));
      filters.showRegions(unreported.regions, params.region);
      patch(silent, unreported.draw(params));
    },
  };
}
