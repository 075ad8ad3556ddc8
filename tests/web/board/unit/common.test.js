import assert from "node:assert/strict";
import { test } from "node:test";

import { url } from "../../../../broker/web/board/static/common/api.js";
import {
  toneOfColour,
  toneOfEvent,
  worst,
} from "../../../../broker/web/board/static/common/badges.js";
import { duration } from "../../../../broker/web/board/static/common/clock.js";
import * as words from "../../../../broker/web/board/static/common/words.js";

words.setServiceNames({ burnunit: "Burn" });

test("a path parameter is escaped, so that an id cannot change the route", () => {
  const path = url("api/facilities/{id}/history", { id: "a/b?c#$&", limit: 5 });
  assert.equal(path, "api/facilities/a%2Fb%3Fc%23%24%26/history?limit=5");
});

test("a query keeps an empty value, repeats a list, and leaves out what is undefined", () => {
  assert.equal(url("x", { county: "", ed: ["a", "b"], q: undefined }), "x?county=&ed=a&ed=b");
  assert.equal(url("x", { q: undefined }), "x");
});

test("only green or no colour is good, and a colour that is not known is a warning", () => {
  const tones = [undefined, "green", "yellow", "mauve", "red", "black"].map(toneOfColour);
  assert.deepEqual(tones, ["good", "good", "warn", "warn", "bad", "bad"]);
});

test("the worst tone wins, and unknown is worse than good", () => {
  assert.equal(worst("good", "unknown"), "unknown");
  assert.equal(worst("overdue", "bad", "warn"), "bad");
  assert.equal(worst(), "unknown");
});

test("a closed ED is bad news, but a closed status request is not", () => {
  assert.equal(toneOfEvent({ kind: "ed", action: "closed" }), "bad");
  assert.equal(toneOfEvent({ kind: "request", action: "closed" }), "unknown");
  assert.equal(toneOfEvent({ kind: "restriction", action: "started", level: "advisory" }), "warn");
  assert.equal(toneOfEvent({ kind: "ed", action: "something new" }), "unknown");
});

test("a duration changes its unit at two of the next, and is never negative", () => {
  const seconds = [-5, 59, 60, 7199, 7200, 172_799, 172_800];
  const expected = ["0 s", "59 s", "1 min", "119 min", "2 h", "47 h", "2 d"];
  assert.deepEqual(seconds.map(duration), expected);
});

test("a service has its everyday name in any case, or else its code in words", () => {
  assert.equal(words.serviceName("BURNUNIT"), "Burn");
  assert.equal(words.serviceName("adultCare.stepDown"), "Adult care: step down");
  assert.equal(words.serviceName("constructor"), "Constructor");
});

test("a sentence's subjects get their names, and a hospital's reason stays as written", () => {
  const named = (sentence) => words.withServiceNames(sentence, [{ code: "burnUnit" }]);
  assert.equal(named("burnUnit not OK: flood, burnUnit shut"), "Burn not OK: flood, burnUnit shut");
  assert.equal(named("Stale: status, services.burnUnit.beds"), "Stale: status, Burn beds");
});

test("a chosen service stays in the list when nobody reports it any more", () => {
  assert.deepEqual(words.serviceOptions({ services: [{ code: "surgery" }] }, "burnUnit", "Any"), [
    ["", "Any"],
    ["burnUnit", "Burn"],
    ["surgery", "Surgery"],
  ]);
});
