import assert from "node:assert/strict";
import { test } from "node:test";

import "./polyfills.js";
import { isStillRefused } from "../../../../broker/web/board/static/admin/activity.js";
import { healthOf } from "../../../../broker/web/board/static/admin/connections_page.js";
import { eventInWords } from "../../../../broker/web/board/static/admin/event_words.js";
import { startOf } from "../../../../broker/web/board/static/admin/events_page.js";
import { entryOf } from "../../../../broker/web/board/static/admin/registration.js";
import { shortDateAndTime } from "../../../../broker/web/board/static/common/clock.js";
import { setServiceNames } from "../../../../broker/web/board/static/common/words.js";

setServiceNames({ burnunit: "Burn", "intensivecare.adult": "Adult ICU" });
const [EARLY, LATE] = ["2031-03-11T16:40:00+00:00", "2031-03-11T17:40:00+00:00"];

test("an event's text has names and local times, and a reason stays as it was typed", () => {
  const local = shortDateAndTime(EARLY);
  for (const [kind, text, words] of [
    [
      "beds",
      "intensiveCare.adult 4 to unknown, triage red 1 to 2 and 3 more",
      "Free: Adult ICU 4 to unknown, Triage red 1 to 2 and 3 more",
    ],
    ["ed", "ED is normal; it was closed", "ED is open; it was closed"],
    ["service", "burnUnit is not OK", "Burn is not OK"],
    ["overdue", `Overdue: no update since ${EARLY}`, `Overdue: no update since ${local}`],
    [
      "stale",
      "Stale: emergency_department.traffic, services.intensiveCare.adult.beds",
      "Stale: ambulance status, Adult ICU beds",
    ],
    [
      "restriction",
      `Restriction of burnUnit (closed) started, until ${EARLY}: ask burnUnit`,
      `Closure of Burn started, until ${local}: ask burnUnit`,
    ],
    [
      "request",
      `Status request: Bus. Asked for triage, burnUnit by ${EARLY}`,
      `Status request: Bus. Asked for Triage counts, Burn beds by ${local}`,
    ],
    [
      "access",
      "Added: Nurse (n@example.org), publish, subscribe for A, region Coast; sees own",
      "Added: Nurse (n@example.org). May report, read status, for Valley, region Coast; sees only these",
    ],
  ]) {
    assert.equal(
      eventInWords({ kind, text }, (id) => (id === "A" ? "Valley" : id)),
      words,
    );
  }
});

test("a subscriber is green only while it takes what it is sent", () => {
  const well = { state: "attached", lag_seconds: 0.2, last_delivery: LATE, last_error_at: EARLY };
  assert.equal(healthOf(well)[0], "good");
  assert.deepEqual(healthOf({ ...well, lag_seconds: 60 }), ["bad", "Not reading"]);
  assert.equal(healthOf({ ...well, last_delivery: null })[0], "warn");
});

test("a refusal stands until the same kind of thing has gone well", () => {
  const refused = (type, more) => isStillRefused({ last_refusal: { at: EARLY, type }, ...more });
  assert.equal(refused("POST /api/reports", { last_used: LATE }), true);
  assert.equal(refused("POST /api/reports", { last_message: { at: LATE } }), false);
  assert.equal(refused("POST /board/sign-in", { last_used: LATE }), false);
});

test("a form gives only what was edited, and makes no twin of a region", () => {
  assert.deepEqual(entryOf({ regions: "coast; Hills", position: "36.6 -121" }, ["Coast"]), {
    regions: ["Coast", "Hills"],
    position: [36.6, -121],
  });
  assert.throws(() => entryOf({ position: "36,66" }, []), RangeError);
  assert.equal(startOf("0020-03-11", 0), undefined);
  assert.equal(startOf("2031-03-31", 1), new Date(2031, 3, 1).toISOString());
});
