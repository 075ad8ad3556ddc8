// The status sheet: every facility of the board's view on paper, with phone numbers.

import { link } from "../common/address.js";
import { dateAndTime, stopAges } from "../common/clock.js";
import { button } from "../common/controls.js";
import { empty, h, patch } from "../common/dom.js";
import { number } from "../common/words.js";
import { lastView } from "../shell/last_known.js";
import { areaOf, chosenServices } from "./address.js";
import { countColumns, matrix } from "./matrix.js";
import { ambulanceCounts, areaTitle, filteredBy, whereNotToGo } from "./summary.js";
import { fetchView } from "./view.js";

const MAX_FACILITIES = 500;
const MAX_COLUMNS = 9; // As many counts as fit across a page.

/** @type {PageFactory} */
export default function sheetPage(session) {
  const node = h("div.sheet");
  /** @type {BoardView | undefined} */
  let shown;

  /** @type {(view: BoardView | undefined, params: Params, isOld: boolean) => void} */
  function draw(view, params, isOld) {
    shown = view;
    const controls = h(
      "div.bar",
      h("a.button", { href: link("", params) }, "Back to the board"),
      view && button("Print", () => print(), { class: "primary" }),
    );
    if (!view) return patch(node, controls, empty("No earlier status is kept in this browser."));
    const { page } = view;
    const codes = chosenServices(params, view.total);
    const counts = countColumns(codes, view.sums);
    const unshown = counts.splice(MAX_COLUMNS).map(({ label }) => label);
    const shownCodes = codes.slice(0, Math.max(codes.length - unshown.length, 0));
    const listed = `${number(page.facilities.length)} of ${number(page.total)}`;
    const title = h(
      "div.title",
      session.drill && h("strong.mark", "DRILL"),
      isOld && h("strong.mark", "NOT LIVE"),
      page.store_failing && h("strong.mark", "MAY BE OLD"),
      h("h1", `Status sheet: ${areaTitle(areaOf(view.params))}`),
      h(
        "p",
        isOld ? "Last known status, as of " : "As of ",
        `${dateAndTime(view.at)}. Call before you send. `,
        filteredBy(view.params),
        page.next && ` Only the first ${listed} are listed.`,
        unshown.length > 0 && ` No room for ${unshown.join(", ")}.`,
      ),
    );
    const body = [
      ambulanceCounts(view.total, undefined, isOld),
      whereNotToGo(view, "paper"),
      matrix(page.facilities, counts, shownCodes, { medium: "paper", isOld }),
    ];
    // A browser repeats a table's head on every page, so the whole sheet is one table.
    const paper = h(
      "table.paper",
      { role: "presentation" },
      h("thead", h("tr", h("td", title))),
      h("tbody", h("tr", h("td", body))),
    );
    stopAges(paper);
    patch(
      node,
      controls,
      h("div.wide", { tabindex: 0, role: "group", "aria-label": "Sheet" }, paper),
    );
  }

  return {
    node,
    showLastKnown: (params) => draw(shown ?? lastView(), params, true),
    async load(params, signal) {
      draw(await fetchView(params, signal, { limit: MAX_FACILITIES }), params, false);
    },
  };
}
