import assert from "node:assert/strict";
import { test } from "node:test";

import "./polyfills.js";
import {
  chosenServices,
  columnsParameter,
  filtersOf,
  mostReportedServices,
  scopeOf,
} from "../../../../broker/web/board/static/status/address.js";

const sum = (code, counts) => ({ code, counted: 0, unknown: 0, not_ok: 0, overdue: 0, ...counts });

test("services with beds come first, however many are free", () => {
  const services = [
    sum("lab", { unknown: 9 }),
    sum("rare", { counted: 1, free: 99 }),
    sum("usual", { counted: 2, not_ok: 1 }),
  ];
  const codes = mostReportedServices(services, 3).map(({ code }) => code);
  assert.deepEqual(codes, ["usual", "rare", "lab"]);
});

test("a service that is filtered or sorted by always has a column, and only one", () => {
  const params = { columns: "surgery", service: "burnUnit", sort: "-beds.SURGERY" };
  assert.deepEqual(chosenServices(params, { services: [] }), ["burnUnit", "surgery"]);
});

test("any code survives the address, and no columns is not the usual columns", () => {
  const total = { services: [sum("surgery", { counted: 1 })] };
  const codes = ["a,b", "50%2C"];
  assert.deepEqual(chosenServices({ columns: columnsParameter(codes) }, total), codes);
  assert.deepEqual(chosenServices({ columns: "" }, total), []);
  assert.deepEqual(chosenServices({}, total), ["surgery"]);
});

test("no filter on status narrows the list of closed EDs", () => {
  const params = { region: "City", q: "a", ambulances: "open", service: "burnUnit", free: "1" };
  assert.deepEqual(scopeOf(params), { region: "City" });
});

test("only the address's filters go to the API", () => {
  assert.deepEqual(filtersOf({ county: "", sort: "name", wall: "1" }), { county: "" });
});
