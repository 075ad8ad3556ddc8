// Turns typed words into a point, with no geocoder: the only places known are those reported.

const COORDINATES = /^\s*(-?\d+(?:\.\d+)?)\s*[,\s]\s*(-?\d+(?:\.\d+)?)\s*$/;
const SUGGESTIONS = 6;

export function coordinates(words = "") {
  const at = words.match(COORDINATES)?.slice(1).map(Number);
  return at && Math.abs(at[0]) <= 90 && Math.abs(at[1]) <= 180 ? at : undefined;
}

export const written = (at) => at.map((degrees) => degrees.toFixed(4)).join(", ");

/** Each has a `name`, a `kind` and a point, `at`. */
export function suggest(words, sites) {
  const at = coordinates(words);
  if (at) return [{ name: written(at), kind: "latitude, longitude", at }];
  const wanted = words
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  if (!wanted.length) return [];
  const fits = (name) => wanted.every((word) => name.toLowerCase().includes(word));
  const townOf = (site) => [site.city, site.state].filter(Boolean).join(", ");
  // By county too: the middle of two towns of one name is neither.
  const inTowns = sites.filter((site) => site.city && fits(townOf(site)));
  const grouped = Map.groupBy(inTowns, (site) => `${townOf(site)} ${site.county}`.toLowerCase());
  const towns = [...grouped.values()].map((all) => ({
    name: townOf(all[0]),
    kind: [all[0].county, "amid its facilities"].filter(Boolean).join(", "),
    at: [0, 1].map((axis) => all.reduce((sum, site) => sum + site.at[axis], 0) / all.length),
  }));
  const facilities = sites
    .filter((site) => fits(`${site.name} ${townOf(site)}`))
    .map((site) => ({ name: site.name, kind: townOf(site) || "facility", at: site.at }));
  return [...towns.sort((a, b) => a.name.length - b.name.length), ...facilities].slice(
    0,
    SUGGESTIONS,
  );
}
