// Roles and bounds: their everyday words, and the controls that grant them.

import { choice, textBox } from "../common/controls.js";
import { h } from "../common/dom.js";
import { matches, step, toggled } from "./page.js";

/** @import { Draft } from "./page.js" */
/** @typedef {Answer<"GET", "board/hospitals">} Places */
/** @typedef {{ facilities: string[], regions: string[] }} Bounds */

/** @type {Record<string, string>} */
export const ROLES = {
  publish: "Report",
  subscribe: "Read status",
  coordinate: "Coordinate",
  manage: "Invite staff",
  admin: "Administer",
};

/**
 * A staff list may use the first four, which formats/table/staff.py has too.
 * @type {{ name: string, roles: string[] }[]}
 */
export const JOBS = [
  { name: "Nurse", roles: ["publish", "subscribe"] },
  { name: "Hospital lead", roles: ["manage", "publish", "subscribe"] },
  { name: "Dispatcher", roles: ["subscribe"] },
  { name: "Duty officer", roles: ["coordinate", "subscribe"] },
  { name: "Administrator", roles: ["admin", "coordinate", "subscribe"] },
];

/** @type {Choice[]} */
const SEES = [
  ["own", "Only these"],
  ["region", "Their regions"],
  ["all", "Every hospital"],
];
const OFFERED = 12;

/** @param {string[]} roles */
export const jobOf = (roles) => JOBS.find((job) => String(job.roles) === String(roles.toSorted()));

/** @param {string[]} roles */
export const rolesInWords = (roles) =>
  Object.keys(ROLES)
    .filter((role) => roles.includes(role))
    .map((role) => ROLES[role])
    .join(", ");

/** @param {string[]} roles */
export const jobInWords = (roles) => jobOf(roles)?.name ?? rolesInWords(roles);

/** @type {(session: Session, role: string) => boolean} */
export const mayGrant = ({ roles }, role) => roles.includes("admin") || roles.includes(role);

/** @param {Places} places */
export const inUse = ({ hospitals }) =>
  hospitals.filter(({ state }) => state !== "retired" && state !== "merged");

/** @type {WeakMap<Places, Map<string, string>>} */
const names = new WeakMap();

/** @type {(id: string, places: Places) => string} */
export function hospitalName(id, places) {
  if (!names.has(places)) names.set(places, new Map(places.hospitals.map((x) => [x.id, x.name])));
  return id === "*" ? "Every hospital" : (names.get(places)?.get(id) ?? id);
}

/** @param {string} region */
const regionName = (region) => (region === "*" ? "Every region" : `${region} (region)`);

/** @type {(bounds: Partial<Bounds>, places: Places) => string} */
export const boundsInWords = ({ facilities = [], regions = [] }, places) =>
  [...facilities.map((id) => hospitalName(id, places)), ...regions.map(regionName)].join(", ");

/**
 * The hospital that a new account starts with: that of the address, or the only one there is.
 * @type {(places: Places, session: Session, params: Params) => string[]}
 */
export function firstFacilities(places, session, { facility }) {
  if (facility) return [facility];
  const own = inUse(places);
  return session.bounded && own.length === 1 ? [own[0].id] : [];
}

/** @type {(wanted: string, places: Places) => string} */
export function seesAtMost(wanted, { sees }) {
  const order = SEES.map(([value]) => value);
  return order[Math.min(order.indexOf(wanted), order.indexOf(sees))];
}

/**
 * The hospitals and regions of an account, and whose status it may read. `find` narrows the list.
 * @template {Bounds & { sees: string, roles: string[], find: string }} Values
 * @param {Draft<Values & Record<string, string | string[]>>} given
 * @param {Places} places
 * @param {Session} session
 */
export function boundsControls(given, places, session) {
  const draft = /** @type {Draft<Bounds & { sees: string, roles: string[], find: string }>} */ (
    /** @type {unknown} */ (given)
  );
  const { facilities, regions, roles, find } = draft.values;
  /** @type {Choice[]} */
  const all = [
    ...(session.bounded ? [] : [/** @type {Choice} */ (["f*", "Every hospital"])]),
    ...places.regions.map((name) => /** @type {Choice} */ ([`r${name}`, regionName(name)])),
    ...inUse(places).map(({ id, name }) => /** @type {Choice} */ ([`f${id}`, name])),
  ];
  const chosen = [...facilities.map((id) => `f${id}`), ...regions.map((name) => `r${name}`)];
  const found = all.filter(([key, words]) => matches(find, words, key.slice(1)));
  const offered = found.slice(0, OFFERED);
  for (const key of chosen) {
    const words = key[0] === "f" ? hospitalName(key.slice(1), places) : regionName(key.slice(1));
    if (!offered.some(([each]) => each === key)) offered.push([key, words]);
  }
  /** @param {string} key */
  function onChoose(key) {
    if (key[0] === "f") draft.set({ facilities: toggled(facilities, key.slice(1)) });
    else draft.set({ regions: toggled(regions, key.slice(1)) });
  }
  const findBox = textBox(find, (value) => draft.set({ find: value }), {
    type: "search",
    "aria-label": "Find a hospital or region",
    placeholder: "Find a hospital or region",
    onkeydown: (event) => event.key === "Enter" && event.preventDefault(),
  });
  const label = "For which hospitals?";
  const sees = SEES.filter(([value]) => seesAtMost(value, places) === value);
  return [
    step(
      label,
      all.length > OFFERED && findBox,
      choice(label, offered, chosen, onChoose),
      h(
        "small.note",
        chosen.length ? `Chosen: ${boundsInWords(draft.values, places)}.` : "None is chosen yet.",
        found.length > OFFERED && ` Type above to find the other ${found.length - OFFERED}.`,
      ),
    ),
    h(
      "div",
      { hidden: !roles.includes("subscribe") || facilities.includes("*") },
      draft.choice("sees", "Reads the status of", sees),
    ),
  ];
}

/** @param {Bounds & { roles: string[] }} values */
export function checkAccess({ roles, facilities, regions }) {
  if (!roles.length) throw new RangeError("choose what this account may do");
  if (!facilities.length && !regions.length) throw new RangeError("choose a hospital or a region");
}

/**
 * One of the broker's warnings about bounds, as a sentence.
 * @param {string} warning
 */
export const warningInWords = (warning) =>
  warning
    .replace(/^it has no facilities.*/, "No hospital or region is given, so it can do nothing")
    .replace(/^no facility is in/, "No hospital is in")
    .replace(/^no facility (.*) is known/, "There is no hospital $1");
