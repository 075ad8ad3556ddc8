import assert from "node:assert/strict";
import { test } from "node:test";

import { setCsrfToken } from "../../../../broker/web/board/static/common/api.js";
import { NoReply, deliver, plainWords } from "../../../../broker/web/board/static/common/write.js";

test("a refusal names no setting, role or ISO time", () => {
  const until = plainWords("which is until 2020-03-11T16:40:00+00:00 (restrictions.longest)");
  assert.match(until, /^which is until .*\d\d:\d\d$/);
  assert.doesNotMatch(until, /2020-|restrictions/);
  assert.match(plainWords("client ward does not have the publish role"), /^your login is not/);
});

test("a write is tried again with its key, but not for the next person to log in", async () => {
  const sent = [];
  AbortSignal.any ??= ([first]) => first;
  globalThis.fetch = async (_, { headers }) => {
    sent.push([headers["Idempotency-Key"], headers["X-CSRF-Token"]]);
    if (sent.length === 2) setCsrfToken("next");
    return new Response("{}", { status: 503 });
  };
  setCsrfToken("first");
  await assert.rejects(deliver("POST", "api/holds", {}, {}, { key: "k" }), NoReply);
  assert.deepEqual(sent, [
    ["k", "first"],
    ["k", "first"],
  ]);
});
