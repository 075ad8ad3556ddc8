import assert from "node:assert/strict";
import { test } from "node:test";

import "./polyfills.js";
import { parsePosition, suggest } from "../../../../broker/web/board/static/map/places.js";

const site = (name, county, at) => ({ name, city: "Salem", county, state: "OR", at });

test("a position is read with a comma or a space, and must be on the earth", () => {
  assert.deepEqual(parsePosition(" 36.5, -121 "), [36.5, -121]);
  assert.deepEqual(parsePosition("0 0"), [0, 0]);
  for (const typed of ["91, 0", "0, 181", "36.5", "Salem", undefined]) {
    assert.equal(parsePosition(typed), undefined);
  }
});

test("a town is amid its facilities, and two towns of one name stay apart", () => {
  const sites = [
    site("A", "Polk", [44, -123]),
    site("B", "Polk", [46, -121]),
    site("C", "Lake", [10, 10]),
  ];
  assert.deepEqual(
    suggest("salem or", sites).map(({ name, at }) => [name, ...at]),
    [
      ["Salem, OR", 45, -122],
      ["Salem, OR", 10, 10],
      ["A", 44, -123],
      ["B", 46, -121],
      ["C", 10, 10],
    ],
  );
  assert.deepEqual(suggest("salem texas", sites), []);
  assert.deepEqual(suggest(" ", sites), []);
});
