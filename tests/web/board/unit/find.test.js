import assert from "node:assert/strict";
import { test } from "node:test";

import { search } from "../../../../broker/web/board/static/find/results.js";

const CRITERIA = { code: "burnUnit", origin: [36, -121], need: "bed", withDiverted: false };
const facility = (id, distance_km) => ({ id, distance_km, availability: [{ code: "burnUnit" }] });
const ids = (facilities) => facilities.map(({ id }) => id);

/** Answers a search's requests: for facilities with a free bed, and for all that are near. */
function answerWith(context, withBeds, near) {
  context.mock.method(globalThis, "fetch", async (path) => {
    const query = new URLSearchParams(path.split("?")[1]);
    return Response.json(
      query.has("care") ? { ...withBeds, unplaced_total: 1 } : { facilities: near },
    );
  });
}

test("a facility outside the circle is not offered, and a full one is passed over", async (t) => {
  const [full, near, far] = [facility("FULL", 1), facility("NEAR", 10), facility("FAR", 11)];
  answerWith(t, { facilities: [near, far], total: 2 }, [full, near, far]);
  const found = await search({ ...CRITERIA, km: 10 });
  assert.deepEqual(ids(found.offered), ["NEAR"]);
  assert.equal(found.beyond.id, "FAR");
  assert.deepEqual(ids(found.passedOver), ["FULL"]);
  assert.equal(found.unplacedTotal, 1);
});

test("a facility that only did not fit in the list is not called full", async (t) => {
  const [near, next] = [facility("NEAR", 10), facility("NEXT", 20)];
  answerWith(t, { facilities: [near], total: 2, next: "more" }, [near, next]);
  assert.deepEqual((await search(CRITERIA)).passedOver, []);
});
