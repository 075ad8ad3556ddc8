// Turns typed words into a point, with no geocoder: the only places known are those reported.

/** @typedef {{ name: string, kind: string, at: Position }} Place */

const COORDINATES = /^\s*(-?\d+(?:\.\d+)?)\s*[,\s]\s*(-?\d+(?:\.\d+)?)\s*$/;
const SUGGESTIONS = 6;

/** @type {(words?: string) => Position | undefined} */
export function parsePosition(words = "") {
  const match = words.match(COORDINATES);
  if (!match) return undefined;
  const [latitude, longitude] = [Number(match[1]), Number(match[2])];
  return Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180 ? [latitude, longitude] : undefined;
}

/** @param {Position} at */
export const formatPosition = (at) => at.map((degrees) => degrees.toFixed(4)).join(", ");

/** @type {(sites: Site[]) => Position} */
function middleOf(sites) {
  /** @param {0 | 1} axis */
  const mean = (axis) => sites.reduce((sum, site) => sum + site.at[axis], 0) / sites.length;
  return [mean(0), mean(1)];
}

/**
 * The towns, and then the facilities, whose names have all the typed words.
 * @type {(words: string, sites: Site[]) => Place[]}
 */
export function suggest(words, sites) {
  const at = parsePosition(words);
  if (at) return [{ name: formatPosition(at), kind: "latitude, longitude", at }];
  const wanted = words
    .toLowerCase()
    .split(/[\s,]+/)
    .filter(Boolean);
  if (!wanted.length) return [];
  /** @param {string} name */
  const fits = (name) => wanted.every((word) => name.toLowerCase().includes(word));
  /** @param {Site} site */
  const townOf = (site) => [site.city, site.state].filter(Boolean).join(", ");
  // Two towns may share a name, so they are grouped by county too.
  const inTowns = sites.filter((site) => site.city && fits(townOf(site)));
  const grouped = Map.groupBy(inTowns, (site) => `${townOf(site)} ${site.county}`.toLowerCase());
  const towns = [...grouped.values()].map((all) => ({
    name: townOf(all[0]),
    kind: [all[0].county, "amid its facilities"].filter(Boolean).join(", "),
    at: middleOf(all),
  }));
  const facilities = sites
    .filter((site) => fits(`${site.name} ${townOf(site)}`))
    .map((site) => ({ name: site.name, kind: townOf(site) || "facility", at: site.at }));
  return [...towns.sort((a, b) => a.name.length - b.name.length), ...facilities].slice(
    0,
    SUGGESTIONS,
  );
}
