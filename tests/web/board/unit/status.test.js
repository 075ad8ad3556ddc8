import assert from "node:assert/strict";
import { test } from "node:test";

import "./polyfills.js";
import { filtersOf } from "../../../../broker/web/board/static/status/filters.js";
import {
  chosenServices,
  columnsParameter,
} from "../../../../broker/web/board/static/status/matrix.js";
import {
  diversionCounts,
  mostReportedServices,
} from "../../../../broker/web/board/static/status/summary.js";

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

test("an ED that is overdue or unknown counts neither as open nor as diverting", () => {
  const ed = { closed: 1, not_ok: 2, normal: 4, advisory: 8, overdue: 16, unknown: 32 };
  assert.deepEqual(diversionCounts({ ed }), { diverting: 3, known: 15 });
});

test("only the address's filters go to the API", () => {
  assert.deepEqual(filtersOf({ county: "", sort: "name", wall: "1" }), { county: "" });
});
