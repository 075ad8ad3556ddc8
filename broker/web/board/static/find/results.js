// The answer to "where can this patient go": who is offered, and who is near but is not.

import { facilityLink, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { ambulanceBadge, answerInWords, facilityTitle, notes } from "../common/badges.js";
import { age } from "../common/clock.js";
import { button } from "../common/controls.js";
import { empty, h, panel, table } from "../common/dom.js";
import { isSameCode, number, serviceName } from "../common/words.js";
import * as cell from "../facility/cells.js";
import { warningList } from "../facility/warnings.js";

/**
 * @typedef {object} Criteria
 * @property {string} code The service.
 * @property {Position} origin
 * @property {string} need "bed" for a free bed, or "working" for a service that works.
 * @property {number} [km]
 * @property {boolean} withDiverted Whether to include facilities whose ED is closed or unknown.
 */

export const RADII = [10, 25, 50, 100, 250, 500];
const MAX_RESULTS = 10;
const MAX_NEAREST = 50; // This many of the nearest are checked for those that were passed over.
const ANY_DISTANCE = 20_100; // Half the way round the world, in km.
const MAX_UNPLACED = 20;
const TAKING = ["open", "advisory"];
const EMERGENCY = "emergencyDepartment";

/**
 * The broker gives a distance for every facility of a search by `near`.
 * @param {FacilityStatus} facility
 */
const distanceOf = (facility) => facility.distance_km ?? Infinity;

/**
 * These two take patients without a free bed, and are mostly reported apart from the services.
 * @param {string} code
 */
export const needsNoBed = (code) => [cell.TRAUMA, EMERGENCY].some((each) => isSameCode(each, code));

/**
 * @param {Criteria} criteria
 * @param {AbortSignal} signal
 */
export async function search({ code, origin, need, km, withDiverted }, signal) {
  /** @param {ApiParams<"GET", "api/facilities">} query */
  const list = (query) => get("api/facilities", query, signal);
  /** @param {number} radius */
  const near = (radius) => [...origin, radius].join();
  const isOutsideServices = needsNoBed(code);
  /** @type {ApiParams<"GET", "api/facilities">} */
  let wanted = { care: code };
  if (need === "working" && !isOutsideServices) {
    wanted = { working: code, ambulances: withDiverted ? undefined : TAKING };
  } else if (withDiverted && isSameCode(code, EMERGENCY)) wanted = { service: code };
  else if (withDiverted && isOutsideServices) wanted = { working: code };
  else if (withDiverted) wanted = { service: code, free: 1 };
  const [placed, closest] = await Promise.all([
    list({ ...wanted, near: near(ANY_DISTANCE), limit: MAX_RESULTS }),
    list({
      service: isOutsideServices ? undefined : code,
      near: near(ANY_DISTANCE),
      limit: MAX_NEAREST,
    }),
  ]);
  const offered = placed.facilities.filter((each) => !km || distanceOf(each) <= km);
  // Beyond the last that was listed, a facility may be missing only because the list is full.
  const reach = placed.next ? Math.max(...placed.facilities.map(distanceOf)) : Infinity;
  /** @param {FacilityStatus} each */
  const isPassedOver = (each) =>
    has(each, code) &&
    distanceOf(each) < reach &&
    !placed.facilities.some(({ id }) => id === each.id);
  return {
    offered,
    beyond: placed.facilities.at(offered.length),
    passedOver: closest.facilities.filter(isPassedOver).slice(0, MAX_RESULTS),
    unplaced: (placed.unplaced ?? []).slice(0, MAX_UNPLACED),
    unplacedTotal: placed.unplaced_total ?? 0,
  };
}

/** @type {(facility: FacilityStatus, code: string) => boolean} */
function has(facility, code) {
  if (cell.bedsOf(facility, code)) return true;
  if (isSameCode(code, EMERGENCY)) return Boolean(facility.emergency_department);
  const centres = [facility.adult_trauma, facility.pediatric_trauma];
  return (
    isSameCode(code, cell.TRAUMA) && centres.some((each) => each && each.level !== "no trauma")
  );
}

/**
 * When the wanted value was stated. It may be older than the facility's last update.
 * @type {(facility: FacilityStatus, criteria: Criteria) => string}
 */
function statedAt(facility, { code, need }) {
  /** @type {({ as_of?: string } | undefined)[]} */
  const statuses = cell.wardsOf(facility, code).map((ward) => ward.status);
  if (isSameCode(code, EMERGENCY)) statuses.push(facility.emergency_department?.traffic);
  if (isSameCode(code, cell.TRAUMA)) {
    statuses.push(facility.adult_trauma?.status, facility.pediatric_trauma?.status);
  }
  const values = need === "bed" && !needsNoBed(code) ? [cell.bedsOf(facility, code)] : statuses;
  const times = [facility.last_update, ...values.flatMap((each) => each?.as_of ?? [])];
  return times.toSorted((a, b) => Date.parse(a) - Date.parse(b))[0];
}

/** @type {(criteria: Criteria, found: Awaited<ReturnType<typeof search>>) => Content} */
export function drawResults(criteria, { offered, beyond, passedOver, unplaced, unplacedTotal }) {
  const { code, need, km, withDiverted } = criteria;
  const headings = ["Facility", "Ambulances", "Distance", serviceName(code), "Offload", "Call"];
  /** @type {(facility: FacilityStatus, rank?: number) => TableRow} */
  const row = (facility, rank) => {
    const warnings = warningList(facility, { codes: [code], remarked: [code] });
    return {
      key: facility.id,
      state: facility.overdue && "is-overdue",
      cells: [
        h("div.ranked", rank && h("span.rank", rank), h("div", facilityTitle(facility), warnings)),
        [ambulanceBadge(facility.ambulances), notes(answerInWords(facility.ambulances))],
        h("b.distance", `${distanceOf(facility).toFixed(1)} km`),
        [cell.service(facility, code), h("small.note", age(statedAt(facility, criteria)))],
        cell.briefOffload(facility),
        cell.phones(facility, 1),
      ],
    };
  };
  const what = need === "bed" && !needsNoBed(code) ? "a free bed" : "this service working";
  const wider = beyond && RADII.find((radius) => radius >= distanceOf(beyond));
  const none = h(
    "div.nothing",
    empty(
      `No facility ${km ? `within ${km} km` : "with a known position"} is offered with ${what}.`,
    ),
    beyond &&
      button(
        `Widen the circle: the nearest is ${distanceOf(beyond).toFixed(1)} km away`,
        () => setParams({ km: wider }),
        { class: "primary" },
      ),
    !beyond &&
      what === "a free bed" &&
      button("Look for a working service", () => setParams({ need: "working" })),
  );
  const rows = offered.map((facility, index) => row(facility, index + 1));
  return [
    panel(
      `Nearest with ${what}: ${serviceName(code)}`,
      rows.length ? table("offered", headings, rows) : none,
      unplacedTotal > 0 &&
        h(
          "p.padded.unplaced",
          h("b", "These match too, but have no known position: "),
          unplaced.map(({ id, name }, index) => [
            index > 0 && ", ",
            h("a", { href: facilityLink(id) }, name),
          ]),
          unplacedTotal > unplaced.length && ` and ${number(unplacedTotal - unplaced.length)} more`,
        ),
      h(
        "footer",
        "Distances are straight lines, not roads. Call before you send.",
        !withDiverted && " Facilities whose ED is closed or unknown are not offered.",
      ),
    ),
    passedOver.length > 0 &&
      h(
        "details.panel",
        { open: !rows.length },
        h("summary", `Nearest that are full, closed or unknown (${passedOver.length})`),
        table(
          "passed",
          headings,
          passedOver.map((facility) => row(facility)),
        ),
      ),
  ];
}
