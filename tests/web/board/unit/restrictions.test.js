import assert from "node:assert/strict";
import { test } from "node:test";

import { limitOf } from "../../../../broker/web/board/static/restrictions/terms.js";

test("a restriction has the limit of its nearest code, or none", () => {
  const longest = { ed: 1, intensiveCare: 2, "intensiveCare.adult": 3, trauma: 4 };
  const limits = {
    advisory: 1,
    emergencyDepartment: 1,
    "intensiveCare.neonatal": 2,
    "INTENSIVECARE.ADULT": 3,
    traumaCenter: 4,
    education: Infinity,
  };
  for (const [what, limit] of Object.entries(limits))
    assert.equal(limitOf(what, longest), limit, what);
});
