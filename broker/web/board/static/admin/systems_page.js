// For admins: the systems that may connect.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { notes } from "../common/badges.js";
import { empty, h, table } from "../common/dom.js";
import { number, plural } from "../common/words.js";
import { boundsInWords, rolesInWords, warningInWords } from "./access.js";
import { AdminPage, SHOWN, ageOrNever, cutShort, matches, searchBox } from "./page.js";

/** @import { Places } from "./access.js" */
/** @typedef {Answer<"GET", "api/clients">[number]} System */

const HEADINGS = ["System", "May", "For", "Over MLLP", "Last seen"];

export const readOnlyTag = () => h("span.tag", "Read-only");

/** @param {System} system */
export const knownBy = ({ networks, application, certificate }) =>
  [
    networks.join(", "),
    application && `MSH-3 ${application}`,
    certificate && `certificate ${certificate}`,
  ]
    .filter(Boolean)
    .join(" · ");

/** @type {PageFactory} */
export default function systemsPage(session) {
  let find = "";
  const page = new AdminPage(session, {
    fetch: (_, signal) =>
      Promise.all([get("api/clients", {}, signal), get("board/hospitals", {}, signal)]),
    draw: ([systems, places]) => draw(systems, places),
  });

  /** @type {(systems: System[], places: Places) => Content} */
  function draw(systems, places) {
    const found = systems.filter((x) =>
      matches(find, x.name, boundsInWords(x, places), knownBy(x)),
    );
    /** @param {string} value */
    function onFind(value) {
      find = value;
      page.draw();
    }
    const rows = found.slice(0, SHOWN).map((system) => row(system, places));
    return [
      h(
        "div.bar",
        h("h1", `Systems (${number(systems.length)})`),
        h(
          "div.actions",
          searchBox(find, onFind),
          h("a.button.primary", { href: link("system") }, "Add a system"),
        ),
      ),
      h(
        "section.panel",
        rows.length ? table("systems", HEADINGS, rows) : empty("No system to show."),
        cutShort(found.length),
      ),
    ];
  }
  return page;
}

/** @type {(system: System, places: Places) => TableRow} */
const row = (system, places) => ({
  key: system.name,
  cells: [
    [
      h("a.name", { href: link("system", { name: system.name }) }, system.name),
      system.read_only && [" ", readOnlyTag()],
      notes(system.has_mapping && "Has a mapping", system.beds > 0 && plural(system.beds, "bed")),
    ],
    rolesInWords(system.roles),
    [
      boundsInWords(system, places),
      system.warnings.map((each) => h("small.note.caution", warningInWords(each))),
    ],
    knownBy(system) || h("span.none", "No"),
    system.read_only ? h("span.none", "Not kept") : ageOrNever(system.last_used),
  ],
});
