// The board: where not to go, then the matrix, with recent changes and the map beside it.

import { facilityLink, link, setParams } from "../common/address.js";
import { toneOfEvent } from "../common/badges.js";
import { shortDateAndTime } from "../common/clock.js";
import { empty, h, panel, patch } from "../common/dom.js";
import { RecentChanges } from "../facility/recent_changes.js";
import { FacilityMap } from "../map/map.js";
import { keepFiles, lastView } from "../shell/last_known.js";
import { areaOf, chosenServices, filtersOf, scopeOf } from "./address.js";
import { Filters } from "./filters.js";
import { Listing } from "./listing.js";
import { chime, isSoundBlocked, prepareSound } from "./sound.js";
import * as summary from "./summary.js";
import { fetchView } from "./view.js";

const TOTALS_PATIENCE_MS = 30;

/** @type {PageFactory} */
export default function statusPage(session) {
  const [heading, above, needs] = [h("div.heading"), h("div"), h("div.needs")];
  const [filters, listing] = [new Filters(), new Listing()];
  const map = new FacilityMap(session, (_, site) => site && location.assign(facilityLink(site.id)));
  const sound = h("input", {
    type: "checkbox",
    onchange: ({ target }) => setParams({ sound: target.checked ? 1 : undefined }),
  });
  const blocked = h("small.old", { hidden: true }, "Sound is off until you click this page");
  const showBlocked = () => (blocked.hidden = !(sound.checked && isSoundBlocked()));
  const recent = new RecentChanges({
    onNewChanges(changes) {
      if (sound.checked && changes.some((change) => toneOfEvent(change) === "bad")) chime();
    },
  });
  const changes = panel(["Recent changes", h("label.check", sound, "Sound")], recent.node);
  const side = h("div.side", map.node, changes);
  /** @type {BoardView | undefined} */
  let shown;

  /** @type {(view: BoardView, params: Params, isOld: boolean) => void} */
  function draw(view, params, isOld) {
    shown = view;
    const codes = chosenServices(params, view.total);
    const medium = params.wall ? "wall" : "desk";
    const narrowing = summary.filteredBy(view.params);
    const showAll = link("", { ...areaOf(params), columns: params.columns, wall: params.wall });
    document.body.classList.toggle("wall", medium === "wall");
    side.hidden = isOld; // The map and the changes are not kept.
    filters.show(params, view, codes, isOld);
    patch(
      heading,
      summary.breadcrumbs("", areaOf(view.params)),
      summary.ambulanceCounts(view.total, medium === "desk" ? params : undefined, isOld),
    );
    patch(
      above,
      isOld && h("p.notice.overdue", oldWords(view)),
      summary.whereNotToGo(view, medium),
      narrowing && h("p.narrowing", narrowing, " ", h("a", { href: showAll }, "Show all")),
    );
    patch(needs, summary.needsAndOffers(view.total));
    listing.show({ page: view.page, sums: view.sums, codes, params, isOld });
  }

  return {
    node: [
      h("div.bar", heading, blocked, filters.node),
      above,
      h("div.split.board", h("div", listing.node, needs), side),
    ],
    close() {
      map.close();
      listing.close();
      document.body.classList.remove("wall");
    },
    showLastKnown(params) {
      const isAsked = shown && JSON.stringify(shown.params) === JSON.stringify(params);
      const view = isAsked ? shown : (lastView() ?? shown);
      listing.showAllRows();
      if (view) draw(view, params, true);
      else patch(above, empty("No earlier status is kept in this browser."));
    },
    async load(params, signal) {
      /** @param {FacilityPage} page */
      const showEarly = (page) => {
        if (signal.aborted || view) return;
        if (!shown) listing.show({ page, sums: { services: [] }, codes: [], params });
        else if (JSON.stringify(shown.params) === JSON.stringify(params)) {
          const codes = chosenServices(params, shown.total);
          listing.show({ page, sums: shown.sums, codes, params });
        }
      };
      /** @type {BoardView | undefined} */
      let view = undefined;
      view = await fetchView(params, signal, {
        onRows: (page) => void setTimeout(showEarly, TOTALS_PATIENCE_MS, page),
      });
      draw(view, params, false);
      sound.checked = Boolean(params.sound);
      if (sound.checked) prepareSound(showBlocked);
      showBlocked();

      // Let the browser paint the first rows before the rest, the map and the changes.
      await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
      signal.throwIfAborted();
      listing.showAllRows();
      // Changes ignore the filters, because a hospital that has just closed may no longer match.
      recent.refresh(scopeOf(params), view.total.services);
      keepFiles();
      if (params.wall) return;
      const wanted = filtersOf(params);
      map.show({ sites: await map.fetch(wanted, signal) }, JSON.stringify(wanted));
    },
  };
}

/** @param {BoardView} view */
const oldWords = ({ at }) =>
  `Last known status, as of ${shortDateAndTime(at)}. Call before you send.`;
