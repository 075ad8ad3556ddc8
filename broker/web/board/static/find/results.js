// The answer to "where can this patient go": who is offered, and who is near but is not.

import { get } from "../common/api.js";
import { notes, title } from "../common/badges.js";
import * as cell from "../facility/cells.js";
import { age } from "../common/clock.js";
import { button } from "../common/controls.js";
import { empty, h, panel, table } from "../common/dom.js";
import { amend } from "../common/address.js";
import { warningList } from "../facility/warnings.js";
import { counted, isSameCode, serviceName } from "../common/words.js";

export const RADII = [10, 25, 50, 100, 250, 500];
const [RESULTS, LOOKED_AT] = [10, 50];
const ANY_DISTANCE = 20_100; // Half the way round the world, in km.
const NOT_DIVERTED = ["normal", "advisory", "other", "unknown"];
const EMERGENCY = "emergencyDepartment";

export async function search({ code, origin, need, km, withDiverted }, signal) {
  const list = (query) => get("api/facilities", query, signal);
  const near = (radius) => [...origin, radius].join();
  const able = need === "bed" ? { service: code, free: 1 } : { working: code };
  const wanted = { ...able, ed: withDiverted ? undefined : NOT_DIVERTED };
  // These two are mostly reported apart from the services, where `service` cannot find them.
  const isApart = [cell.TRAUMA, EMERGENCY].some((each) => isSameCode(each, code));
  const [placed, anywhere, closest] = await Promise.all([
    list({ ...wanted, near: near(ANY_DISTANCE), limit: RESULTS }),
    list({ ...wanted, limit: 1 }),
    list({ service: isApart ? undefined : code, near: near(ANY_DISTANCE), limit: LOOKED_AT }),
  ]);
  const offered = placed.facilities.filter((each) => !km || each.distance_km <= km);
  // Beyond the last that was listed, a facility may be missing only because the list is full.
  const reach = placed.next ? placed.facilities.at(-1).distance_km : Infinity;
  const isPassedOver = (each) =>
    has(each, code) &&
    each.distance_km < reach &&
    !placed.facilities.some(({ id }) => id === each.id);
  return {
    offered,
    beyond: placed.facilities[offered.length],
    passedOver: closest.facilities.filter(isPassedOver).slice(0, RESULTS),
    unplaced: anywhere.total - placed.total,
  };
}

function has(facility, code) {
  if (cell.bedsOf(facility, code)) return true;
  if (isSameCode(code, EMERGENCY)) return Boolean(facility.emergency_department);
  const centres = [facility.adult_trauma, facility.pediatric_trauma];
  return (
    isSameCode(code, cell.TRAUMA) && centres.some((each) => each && each.level !== "no trauma")
  );
}

/** The time of the very value that was searched for, which may be older than its facility's news. */
function statedAt(facility, { code, need }) {
  const statuses = cell.wardsOf(facility, code).map((ward) => ward.status);
  if (isSameCode(code, EMERGENCY)) statuses.push(facility.emergency_department?.traffic);
  if (isSameCode(code, cell.TRAUMA)) {
    statuses.push(facility.adult_trauma?.status, facility.pediatric_trauma?.status);
  }
  const values = need === "bed" ? [cell.bedsOf(facility, code)] : statuses;
  const times = [facility.last_update, ...values.map((each) => each?.as_of)].filter(Boolean);
  return times.toSorted((a, b) => Date.parse(a) - Date.parse(b))[0];
}

export function answer(wish, { offered, beyond, passedOver, unplaced }) {
  const { code, need, km, withDiverted } = wish;
  const headings = ["Facility", "Call", "Distance", serviceName(code), "Stated", "ED", "Offload"];
  const row = (facility, rank) => {
    const isShut = ["closed", "not_ok"].includes(facility.ed);
    const about = h("div", title(facility), warningList(facility, { codes: [code] }));
    return {
      key: facility.id,
      state: facility.overdue ? "is-overdue" : isShut && "is-shut",
      cells: [
        h("div.ranked", rank && h("span.rank", rank), about),
        cell.phones(facility, 2),
        h("b.distance", `${facility.distance_km.toFixed(1)} km`),
        [cell.service(facility, code), notes(...cell.remarksOn(facility, code))],
        age(statedAt(facility, wish)),
        cell.emergency(facility),
        cell.offload(facility),
      ],
    };
  };
  const what = need === "bed" ? "a free bed" : "this service working";
  const wider = beyond && RADII.find((radius) => radius >= beyond.distance_km);
  const none = h(
    "div.nothing",
    empty(
      `No facility ${km ? `within ${km} km` : "with a known position"} is offered with ${what}.`,
    ),
    beyond &&
      button(
        `Widen the circle: the nearest is ${beyond.distance_km.toFixed(1)} km away`,
        () => amend({ km: wider }),
        { class: "primary" },
      ),
    !beyond &&
      need === "bed" &&
      button("Look for a working service", () => amend({ need: "working" })),
  );
  const rows = offered.map((facility, index) => row(facility, index + 1));
  return [
    panel(
      `Nearest with ${what}: ${serviceName(code)}`,
      rows.length ? table("offered", headings, rows) : none,
      h(
        "footer",
        "Distances are straight lines, not roads. Call before you send.",
        !withDiverted && " Facilities whose ED is closed or not OK are left out.",
        unplaced > 0 &&
          ` Not listed: ${counted(unplaced, "facility", "facilities")} with no position.`,
      ),
    ),
    passedOver.length > 0 &&
      h(
        "details.panel",
        { open: !rows.length },
        h("summary", `Nearest that are full, restricted or unknown (${passedOver.length})`),
        table(
          "passed",
          headings,
          passedOver.map((facility) => row(facility)),
        ),
      ),
  ];
}
