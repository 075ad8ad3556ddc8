// For admins: every hospital, whether it is reporting, and a list to import.

import { link, setParams } from "../common/address.js";
import { get, url } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { button, choice } from "../common/controls.js";
import { empty, h, table } from "../common/dom.js";
import { number } from "../common/words.js";
import { hospitalName, inUse } from "./access.js";
import { AdminPage, SHOWN, ageOrNever, cutShort, downloadCsv, fileButton } from "./page.js";
import { matches, searchBox } from "./page.js";

/** @import { Places } from "./access.js" */
/** @typedef {Places["hospitals"][number]} Hospital */

/**
 * In the order of the list, which begins with those that need looking into.
 * @type {Record<Hospital["state"], [Tone, string]>}
 */
const STATES = {
  refused: ["bad", "Report refused"],
  overdue: ["overdue", "Overdue"],
  never: ["unknown", "Never reported"],
  reporting: ["good", "Reporting"],
  merged: ["unknown", "Merged"],
  retired: ["unknown", "Retired"],
};
const HEADINGS = ["Hospital", "Regions", "State", "Last report"];
const TEMPLATE = [
  ["id", "name", "regions", "latitude", "longitude", "city", "state", "phone"],
  ["VALLEY", "Valley Hospital", "Inland", "", "", "Salinas", "CA", "831 555 0101"],
];
const MOST_REGIONS = 20;

/** @param {Hospital} hospital */
export const hospitalBadge = ({ state }) => badge(...STATES[state]);

/** @type {PageFactory} */
export default function hospitalsPage(session) {
  let find = "";
  const page = new AdminPage(session, {
    fetch: (_, signal) => get("board/hospitals", {}, signal),
    draw,
  });
  const { writes } = page;

  /** @type {(file: Blob, name: string) => unknown} */
  const importFile = (file, name) =>
    writes.run("import", `Nothing in ${name} was imported`, async (send) => {
      const { added, changed, unchanged, warnings } = await send(
        "POST",
        "api/registry/import",
        {},
        file,
      ).catch((error) => {
        // The broker's advice is for the command line.
        error.message = error.message.replace(/start from `.*/, "start from the template, below");
        throw error;
      });
      await page.reload();
      const counts = `${added.length} added, ${changed.length} changed, ${unchanged} unchanged`;
      const more = warnings.length > 10 && `and ${number(warnings.length - 10)} more warnings`;
      return [`${name}: ${counts}.`, notes(...warnings.slice(0, 10), more)];
    });

  /** @type {(places: Places) => Content} */
  function draw(places) {
    const { region } = page.params;
    const order = Object.keys(STATES);
    const found = places.hospitals
      .filter(({ id, name, regions }) => matches(find, id, name, ...regions))
      .filter((each) => region === undefined || isIn(each, region))
      .sort((a, b) => order.indexOf(a.state) - order.indexOf(b.state));
    /** @param {string} value */
    function onFind(value) {
      find = value;
      page.draw();
    }
    const rows = found.slice(0, SHOWN).map((each) => row(each, places));
    const none = places.hospitals.length ? "No hospital matches." : "Add your first hospital.";
    return [
      h(
        "div.bar",
        h("h1", `Hospitals (${number(inUse(places).length)})`),
        h(
          "div.actions",
          searchBox(find, onFind),
          fileButton("Import a list", importFile, writes.isPending("import")),
          h("a.button.primary", { href: link("hospital") }, "Add a hospital"),
        ),
      ),
      writes.notice("import"),
      h("div.region-filter", regionFilter(inUse(places), region)),
      h(
        "section.panel",
        rows.length ? table("hospitals", HEADINGS, rows) : empty(none),
        cutShort(found.length),
        h(
          "footer",
          h("span", "A list is a spreadsheet with the columns id and name. It erases nothing."),
          button("Get a template", () => downloadCsv("hospitals.csv", TEMPLATE)),
          h("a.button", { href: url("api/registry"), download: "registry.json" }, "Export"),
        ),
      ),
    ];
  }
  return page;
}

/**
 * The region "" is that of the hospitals that are in none.
 * @type {(hospital: Hospital, region: string) => boolean}
 */
const isIn = ({ regions }, region) => (region ? regions.includes(region) : !regions.length);

/** @type {(hospitals: Hospital[], chosen: string | undefined) => Content} */
function regionFilter(hospitals, chosen) {
  const regions = [...new Set(hospitals.flatMap((each) => each.regions))].sort();
  if (!regions.length || regions.length > MOST_REGIONS) return undefined; // Find takes a region.
  if (hospitals.some((each) => isIn(each, ""))) regions.push("");
  /** @type {Choice[]} */
  const options = regions.map((name) => [
    name,
    `${name || "In no region"} (${number(hospitals.filter((each) => isIn(each, name)).length)})`,
  ]);
  return choice("Region", options, chosen, (name) =>
    setParams({ region: name === chosen ? undefined : name }),
  );
}

/** @type {(hospital: Hospital, places: Places) => TableRow} */
const row = (hospital, places) => ({
  key: hospital.id,
  cells: [
    [
      h("a.name", { href: link("hospital", { id: hospital.id }) }, hospital.name),
      notes(hospital.id),
    ],
    hospital.regions.join(", ") || h("span.none", "None"),
    [
      hospitalBadge(hospital),
      notes(hospital.merged_into && `into ${hospitalName(hospital.merged_into, places)}`),
    ],
    hospital.as_of ? ageOrNever(hospital.as_of) : h("span.none", "–"),
  ],
});
