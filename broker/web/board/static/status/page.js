// The board: the matrix, recent changes and the map.

import { facilityLink, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { toneOfEvent } from "../common/badges.js";
import { h, panel, patch } from "../common/dom.js";
import { RecentChanges } from "../facility/recent_changes.js";
import { FacilityMap } from "../map/map.js";
import { Filters, areaOf, filtersOf } from "./filters.js";
import { Listing, PAGE_SIZE } from "./listing.js";
import { chosenServices } from "./matrix.js";
import { chime, isSoundBlocked, prepareSound } from "./sound.js";
import { breadcrumbs, filteredBy, overview } from "./summary.js";
import { Unreported } from "./unreported.js";

/** @param {Promise<unknown>} promise */
const soonAfter = (promise) =>
  promise.then(() => new Promise((resolve) => setTimeout(resolve, 20)));

/** @type {PageFactory} */
export default function statusPage(session) {
  const [heading, summary, unreportedNode] = [h("div"), h("div"), h("div")];
  const [filters, listing, unreported] = [new Filters(), new Listing(), new Unreported()];
  const map = new FacilityMap(session, (_, site) => site && location.assign(facilityLink(site.id)));
  const sound = h("input", {
    type: "checkbox",
    onchange: ({ target }) => setParams({ sound: target.checked ? 1 : undefined }),
  });
  const blocked = h("small.old", { hidden: true }, "is off until you click this page");
  const showBlocked = () => (blocked.hidden = !(sound.checked && isSoundBlocked()));
  const recent = new RecentChanges({
    onNewChanges(newChanges) {
      if (sound.checked && newChanges.some((change) => toneOfEvent(change) === "bad")) chime();
      const changed = recent.changedIds;
      if ([...changed].join() === [...listing.changed].join()) return;
      listing.changed = changed;
      listing.draw();
    },
  });
  const changes = panel(["Recent changes", h("label.check", sound, "Sound", blocked)], recent.node);
  /**
   * The totals and columns that are on the screen.
   * @type {{ subject: string, codes: string[], sums: Total } | undefined}
   */
  let last;
  return {
    node: [
      h("div.bar", heading, filters.node),
      summary,
      h(
        "div.split.board",
        h("div", listing.node, unreportedNode),
        h("div.side", changes, map.node),
      ),
    ],
    close() {
      map.close();
      listing.close();
      document.body.classList.remove("wall");
    },
    async load(params, signal) {
      const [wanted, area, { after, sort }] = [filtersOf(params), areaOf(params), params];
      const isNarrowed = Object.keys(wanted).some((name) => !(name in area));
      const listed = get("api/facilities", { ...wanted, sort, after, limit: PAGE_SIZE }, signal);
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
      if (!isSummed && !last) {
        const countOnly = { facilities: page.total, overdue: 0, ed: {}, services: [] };
        listing.show(page, countOnly, [], params);
      }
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

      // Let the browser paint the rows before the map and the changes are fetched.
      await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
      signal.throwIfAborted();
      // Changes ignore the filters, because a hospital that has just closed may no longer match.
      recent.refresh(area, total.services);
      const [sites] = await Promise.all([
        map.fetch(wanted, signal),
        unreported.refresh(total.facilities, signal),
      ]);
      map.show({ sites }, JSON.stringify([wanted, params.wall]));
      filters.showRegions(unreported.regions, params.region);
      patch(unreportedNode, unreported.draw(params));
    },
  };
}
