// For admins and hospitals' leads: everyone's account, and a staff list to import.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { now, shortDateAndTime } from "../common/clock.js";
import { empty, h, table } from "../common/dom.js";
import { number } from "../common/words.js";
import { boundsInWords, jobInWords, warningInWords } from "./access.js";
import { AdminPage, SHOWN, ageOrNever, cutShort, matches, searchBox } from "./page.js";
import { StaffImport } from "./staff_import.js";

/** @import { Places } from "./access.js" */
/** @typedef {Answer<"GET", "api/users">[number]} User */

const HEADINGS = ["Name", "Job", "For", "State", "Last seen"];

/** @type {(user: { state: User["state"], invite_expires?: string | null }) => HTMLElement} */
export function stateBadge({ state, invite_expires }) {
  if (state === "active") return badge("good", "Active");
  if (state !== "invited") return badge("unknown", state === "disabled" ? "Disabled" : "Expired");
  const isDead = invite_expires === null || Date.parse(invite_expires ?? "") < now();
  return isDead ? badge("overdue", "Needs a new link") : badge("warn", "Not joined yet");
}

/** @type {PageFactory} */
export default function peoplePage(session) {
  let find = "";
  const page = new AdminPage(session, {
    fetch: (_, signal) =>
      Promise.all([get("api/users", {}, signal), get("board/hospitals", {}, signal)]),
    draw: ([users, places]) => draw(users, places),
  });
  const staff = new StaffImport(page.writes, () => page.reload());

  /** @type {(users: User[], places: Places) => Content} */
  function draw(users, places) {
    const found = users.filter((user) =>
      matches(find, user.name, user.email, jobInWords(user.roles), boundsInWords(user, places)),
    );
    /** @param {string} value */
    function onFind(value) {
      find = value;
      page.draw();
    }
    const rows = found.slice(0, SHOWN).map((user) => row(user, places));
    return [
      h(
        "div.bar",
        h("h1", `People (${number(users.length)})`),
        h(
          "div.actions",
          searchBox(find, onFind),
          staff.button(),
          h("a.button.primary", { href: link("person") }, "Invite a person"),
        ),
      ),
      staff.draw(places),
      h(
        "section.panel",
        rows.length ? table("people", HEADINGS, rows) : empty("Nobody to show."),
        cutShort(found.length),
        staff.footer(found),
      ),
    ];
  }
  return page;
}

/** @type {(user: User, places: Places) => TableRow} */
const row = (user, places) => ({
  key: user.id,
  cells: [
    [h("a.name", { href: link("person", { id: user.id }) }, user.name), notes(user.email)],
    jobInWords(user.roles),
    [
      boundsInWords(user, places),
      user.warnings.map((each) => h("small.note.caution", warningInWords(each))),
    ],
    [stateBadge(user), notes(user.expires && `until ${shortDateAndTime(user.expires)}`)],
    ageOrNever(user.last_used),
  ],
});
