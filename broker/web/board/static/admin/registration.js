// The form for a hospital's entry in the registry.

import { h } from "../common/dom.js";
import { form, listed } from "./page.js";

/** @import { Writes } from "../common/write.js" */
/** @import { Places } from "./access.js" */
/** @import { Draft } from "./page.js" */
/** @typedef {ReturnType<typeof valuesOf>} Values */

/** @type {Choice[]} */
const NAMES = [
  ["ours", "This name"],
  ["theirs", "The name in its reports"],
];

/** @param {Partial<RegistryEntry>} entry */
export const valuesOf = (entry) => ({
  id: entry.id ?? "",
  name: entry.name ?? "",
  shown: /** @type {string} */ (entry.name_wins || !entry.id ? "ours" : "theirs"),
  regions: entry.regions?.join("; ") ?? "",
  phone: entry.phone ?? "",
  position: entry.position?.join(", ") ?? "",
  city: entry.address?.city ?? "",
  county: entry.address?.county ?? "",
  state: entry.address?.state ?? "",
  aliases: entry.aliases?.join("; ") ?? "",
  overdue_after: entry.overdue_after ? `${entry.overdue_after / 60}m` : "",
});

/**
 * The values as an entry for the API, which leaves alone what is not given.
 * @type {(values: Partial<Values>, knownRegions: string[]) => Record<string, unknown>}
 */
export function entryOf(values, knownRegions) {
  const { shown, regions, position, city, county, state, aliases, overdue_after, ...texts } =
    values;
  /** @type {Record<string, unknown>} */
  const entry = { ...texts };
  /** Regions match exactly, so "coast" would be a second one beside "Coast". */
  const spelt = (/** @type {string} */ name) =>
    knownRegions.find((each) => each === name) ??
    knownRegions.find((each) => each.toLowerCase() === name.toLowerCase()) ??
    name;
  if (shown !== undefined) entry.name_wins = shown === "ours";
  if (regions !== undefined) entry.regions = listed(regions).map(spelt);
  if (aliases !== undefined) entry.aliases = listed(aliases);
  if (overdue_after !== undefined) entry.overdue_after = overdue_after.trim() || null;
  if (position !== undefined) entry.position = positionOf(position);
  if ((city ?? county ?? state) !== undefined) entry.address = { city, county, state };
  return entry;
}

/** @param {string} text */
function positionOf(text) {
  if (!text.trim()) return null;
  const found = text.replaceAll("−", "-").match(/^\s*(-?\d+\.?\d*)\s*[,; ]\s*(-?\d+\.?\d*)\s*$/);
  // Without a point, "36,66" may be one number with a decimal comma.
  if (!found || /^\s*-?\d+,\d+\s*$/.test(text)) {
    throw new RangeError("write the place as latitude and longitude, such as 36.66, -121.64");
  }
  return [Number(found[1]), Number(found[2])];
}

/** @type {(draft: Draft<Values>, places: Places, writes: Writes, onSave: () => void) => Content} */
export function registrationForm(draft, places, writes, onSave) {
  const isNew = !draft.stored.id;
  const known = [...new Set(places.hospitals.flatMap((each) => each.regions))].sort();
  const inUse = known.length > 0 && known.length <= 12 && ` In use: ${known.join("; ")}.`;
  // Whoever types a new name expects to see it.
  const oninput = (/** @type {{ target: HTMLInputElement }} */ { target }) =>
    draft.set({ name: target.value, shown: "ours" });
  const id = { required: true, readonly: !isNew, placeholder: "VALLEY" };
  return form(
    onSave,
    h(
      "div.pair",
      draft.text("name", "Name", { required: isNew, oninput }),
      draft.text("id", "Id", id, "What its systems call it. It cannot be changed."),
    ),
    !isNew && draft.choice("shown", "Everyone is shown", NAMES),
    h(
      "div.pair",
      draft.text("regions", "Regions", { maxlength: 2000 }, [
        "Put a semicolon between several.",
        inUse,
      ]),
      draft.text("phone", "Phone", { type: "tel" }),
      draft.text("position", "Latitude, longitude", {}, "For the map, and for Find care."),
      draft.text("city", "City"),
      draft.text("county", "County"),
      draft.text("state", "State"),
      draft.text("aliases", "Other ids", { maxlength: 10_000 }, "That some sender uses for it."),
      draft.text("overdue_after", "Overdue after", {}, "Such as 90m or 8h. Empty is the usual."),
    ),
    h("div", writes.button("save", isNew ? "Add" : "Save", undefined, { class: "primary" })),
    writes.notice("save"),
  );
}
