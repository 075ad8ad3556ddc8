import assert from "node:assert/strict";
import { test } from "node:test";

import { setServiceNames } from "../../../../broker/web/board/static/common/words.js";
import {
  edited,
  isConfirmable,
  partsOf,
  stillCorrect,
  updateOf,
} from "../../../../broker/web/board/static/update/parts.js";

setServiceNames({ burnunit: "Burn" });

const AS_OF = "2026-03-11T08:40:00Z";
const burn = (available, more) => ({
  code: "burnUnit",
  beds: { available, baseline: 8, as_of: AS_OF },
  ...more,
});
const partsOfService = (...services) => partsOf({ services }).all;
const names = (parts) => parts.map(({ name }) => name);

/** The JSON that is sent after typing these values, which are given by their fields' labels. */
function sent(facility, values) {
  const parts = partsOf(facility).all;
  const fields = parts.flatMap((part) => part.fields);
  const keyOf = (label) => fields.find((field) => field.label === label).key;
  const typed = new Map(Object.entries(values).map(([label, value]) => [keyOf(label), value]));
  return updateOf(edited(parts, typed), typed);
}

test("only the edited part is sent, with its baseline and without its age", () => {
  const facility = { status: { is_ok: true }, services: [burn(2, { status: { is_ok: true } })] };
  assert.deepEqual(sent(facility, { "Burn: free beds": " −3 " }), {
    services: [{ code: "burnUnit", beds: { available: -3, baseline: 8 } }],
  });
});

test("an empty box is unknown, not 0", () => {
  const { services } = sent({ services: [burn(2)] }, { "Burn: free beds": "" });
  assert.deepEqual(services[0].beds, { baseline: 8 });
});

test("what is not a whole number is refused by the name of its box", () => {
  for (const typed of ["3x", "1.5", "1e3", "1234567"]) {
    assert.throws(() => sent({ services: [burn(2)] }, { "Burn: free beds": typed }), /Burn: free/);
  }
  assert.throws(() => sent({}, { "Immediate (red)": "-1" }), RangeError);
});

test("editing one ward restates the others of its code by name", () => {
  const wards = [burn(2, { name: { text: "East" } }), burn(5, { name: { text: "West" } })];
  const { services } = sent({ services: wards }, { "Burn 2 (West): free beds": "0" });
  const counts = services.map(({ name, beds }) => [name.text, beds.available]);
  assert.deepEqual(counts, [
    ["East", 2],
    ["West", 0],
  ]);
});

test("editing one triage colour keeps the others, and invents none", () => {
  const facility = { emergency_department: { triage: [{ code: "green", count: 9 }] } };
  assert.deepEqual(sent(facility, { "Immediate (red)": "0" }).emergency_department.triage, [
    { code: "red", count: 0 },
    { code: "green", count: 9 },
  ]);
});

test("a changed status drops the colour and comment of the old one", () => {
  const status = { is_ok: true, colour: "green", comment: { text: "All is well" } };
  assert.deepEqual(sent({ services: [burn(2, { status })] }, { "Burn: status": "false" }), {
    services: [{ code: "burnUnit", status: { is_ok: false } }],
  });
});

test("a box that was only touched is not sent, and emptied remarks are withdrawn", () => {
  assert.deepEqual(sent({ services: [burn(2)] }, { "Burn: free beds": " 2" }), {});
  assert.deepEqual(sent({ remarks: { text: "Old" } }, { Remarks: " " }), { remarks: null });
});

test("an offload time keeps the air's, and stays delayed only if it has grown", () => {
  const air = { kind: "air", minutes: 5 };
  const offloads = [{ kind: "land", minutes: 40, state: "delayed" }, air];
  const after = (minutes) =>
    sent({ emergency_department: { offloads } }, { "Offload time, in minutes": minutes })
      .emergency_department.offloads;
  assert.deepEqual(after("50"), [{ kind: "land", minutes: 50, state: "delayed" }, air]);
  assert.deepEqual(after("10"), [{ kind: "land", minutes: 10 }, air]);
});

test("a value is still correct only if it has not changed since the person saw it", () => {
  const status = { is_ok: true };
  const seen = partsOfService(burn(0, { status })).filter(isConfirmable);
  const confirmed = (ward) => names(stillCorrect(seen, partsOfService(ward)));
  assert.deepEqual(confirmed(burn(0, { status })), [
    "services.burnUnit.beds",
    "services.burnUnit.status",
  ]);
  assert.deepEqual(confirmed(burn(4, { status })), ["services.burnUnit.status"]);
  assert.deepEqual(confirmed(burn(0, { status: { ...status, colour: "red" } })), [
    "services.burnUnit.beds",
  ]);
});

test("a stale value is not confirmed unasked", () => {
  const stale = partsOfService({ code: "burnUnit", beds: { was: "2", as_of: AS_OF } });
  assert.deepEqual(stale.filter(isConfirmable), []);
});

test("triage is not confirmed while one of its colours is stale", () => {
  const triage = [
    { code: "red", was: "5" },
    { code: "green", count: 9 },
  ];
  const parts = partsOf({ emergency_department: { triage } }).all;
  assert.deepEqual(parts.filter(isConfirmable), []);
});
