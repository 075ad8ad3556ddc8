// The status sheet: every facility of the board's view on paper, with phone numbers.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { dateAndTime, now } from "../common/clock.js";
import { button } from "../common/controls.js";
import { h, patch } from "../common/dom.js";
import { number } from "../common/words.js";
import { areaOf, filtersOf } from "./filters.js";
import { Matrix, chosenServices } from "./matrix.js";
import { areaTitle, filteredBy, overview } from "./summary.js";
import { Unreported } from "./unreported.js";

const MAX_FACILITIES = 500;

/** @type {PageFactory} */
export default function sheetPage() {
  const [node, unreported] = [h("div.sheet"), new Unreported()];
  return {
    node,
    async load(params, signal) {
      const [wanted, { sort }] = [filtersOf(params), params];
      const [page, { total }] = await Promise.all([
        get("api/facilities", { ...wanted, sort, limit: MAX_FACILITIES }, signal),
        get("api/totals", wanted, signal),
      ]);
      await unreported.refresh(total.facilities, signal);
      const codes = chosenServices(params, total);
      const cut = `Only the first ${MAX_FACILITIES} of ${number(page.total)} are listed. Choose an area.`;
      patch(
        node,
        h(
          "div.bar",
          h(
            "div",
            h("h1", `Status sheet: ${areaTitle(areaOf(params))}`),
            h("p", `As of ${dateAndTime(now())}. Ages count from then. Call before you send.`),
            filteredBy(wanted),
          ),
          h(
            "span.choices",
            h("a.button", { href: link("", params) }, "Back to the board"),
            button("Print", () => print(), { class: "primary" }),
          ),
        ),
        page.next && h("p.notice.warn", cut),
        overview(total),
        h(
          "div.panel",
          new Matrix().draw(page.facilities, total, codes, { sort, withPhones: true }),
        ),
        unreported.draw(params),
      );
    },
  };
}
