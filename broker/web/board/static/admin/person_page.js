// One person's account: invite, change, disable, remove, or make a new link.

import { link, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { dateAndTime } from "../common/clock.js";
import { choice } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import * as access from "./access.js";
import { AdminPage, Draft, action, ageOrNever, focusSecret, form } from "./page.js";
import { heading, secretBox, step } from "./page.js";
import { stateBadge } from "./people_page.js";

/** @import { Send } from "../common/write.js" */
/** @import { Places } from "./access.js" */
/** @import { User } from "./people_page.js" */

/** @param {Partial<User>} user */
const valuesOf = (user) => ({
  name: user.name ?? "",
  email: user.email ?? "",
  roles: /** @type {string[]} */ (user.roles?.toSorted() ?? []),
  facilities: user.facilities?.toSorted() ?? [],
  regions: user.regions?.toSorted() ?? [],
  sees: /** @type {string} */ (user.sees ?? "region"),
  // The account's last day. Swedish writes a date as a date box wants it.
  expires: user.expires ? new Date(Date.parse(user.expires) - 1).toLocaleDateString("sv") : "",
  find: "",
});

/** @type {PageFactory} */
export default function personPage(session) {
  /** @type {Answer<"POST", "api/users"> | undefined} */
  let invited;
  let removed = "";
  const draft = new Draft(valuesOf({}), () => {
    writes.clear("save");
    page.draw();
  });
  const page = new AdminPage(session, {
    subject: ({ id }) => id,
    fetch: ({ id }, signal) =>
      Promise.all([
        id && id !== removed ? get("api/users/{id}", { id }, signal) : undefined,
        get("board/hospitals", {}, signal),
      ]),
    onOpen([user]) {
      draft.clear();
      if (invited?.id !== user?.id) invited = undefined;
      else setTimeout(focusSecret);
    },
    draw: ([user, places]) => draw(user, places),
  });
  const { writes } = page;

  /** @type {(user: User | undefined, places: Places) => Content} */
  function draw(user, places) {
    if (removed && removed === page.params.id) {
      return [heading("People", "people", "Removed"), writes.notice("removed")];
    }
    draft.stored = valuesOf(user ?? {});
    if (!user) {
      draft.stored.facilities = access.firstFacilities(places, session, page.params);
      draft.stored.sees = access.seesAtMost("region", places);
    }
    const another = invited && h("a.button", { href: link("person") }, "Invite another");
    return h(
      "div.form",
      heading(
        "People",
        "people",
        user ? [user.name, stateBadge(user)] : "Invite a person",
        another,
      ),
      h("div", linkBox()),
      h(
        "div",
        user?.warnings.map((each) => h("p.notice.warn", `${access.warningInWords(each)}.`)),
      ),
      h("section.panel", { "data-key": user?.id ?? "new" }, details(user, places)),
      user && panel("Access", h("div.stack.padded", actions(user))),
    );
  }

  function linkBox() {
    if (!invited) return undefined;
    if (!invited.invite) {
      return h("p.notice.warn", "The link was lost on its way here. Press New link, below.");
    }
    const how = invited.mailed
      ? `It is being mailed to ${invited.email}.`
      : `No mail is sent, so pass it on to ${invited.name} yourself.`;
    const words = `${how} It works once, for 3 days, and is never shown again.`;
    return secretBox("Invitation link", invited.invite, words);
  }

  /** @type {(user: User | undefined, places: Places) => Content} */
  function details(user, places) {
    const { roles } = draft.values;
    const mayGrant = (/** @type {string} */ role) => access.mayGrant(session, role);
    const jobs = access.JOBS.filter((job) => job.roles.every(mayGrant));
    const jobChoice = choice(
      "Job",
      jobs.map(({ name }) => [name, name]),
      access.jobOf(roles)?.name,
      (name) => draft.set({ roles: jobs.find((job) => job.name === name)?.roles }),
    );
    const each = Object.entries(access.ROLES).filter(([role]) => mayGrant(role));
    const ends = user?.expires && `Access ends ${dateAndTime(user.expires)}.`;
    return form(
      () => writes.run("save", user ? "Not saved" : "Not invited", (send) => save(send, user)),
      h(
        "div.pair",
        draft.text("name", "Name", { required: true }),
        draft.text("email", "Email", { type: "email", required: true, readonly: Boolean(user) }),
      ),
      step(
        "Job",
        jobChoice,
        h(
          "details",
          h("summary", roles.length ? `May: ${access.rolesInWords(roles)}` : "Something else"),
          draft.choice("roles", "May", each),
        ),
      ),
      access.boundsControls(draft, places, session),
      h("div.pair", draft.text("expires", "Last day (optional)", { type: "date" }, ends)),
      h("div", writes.button("save", user ? "Save" : "Invite", undefined, { class: "primary" })),
      writes.notice("save"),
    );
  }

  /** @type {(send: Send, user: User | undefined) => Promise<string | void>} */
  async function save(send, user) {
    const given = user ? draft.changes : draft.values;
    const body = {
      ...given,
      find: undefined,
      expires: given.expires === "" ? null : given.expires,
    };
    if (!user) {
      access.checkAccess(draft.values);
      invited = await send("POST", "api/users", {}, body);
      draft.clear();
      return setParams({ id: invited.id, facility: undefined });
    }
    if (JSON.stringify(body) === "{}") return "Nothing was changed.";
    access.checkAccess(draft.values);
    await send("PATCH", "api/users/{id}", { id: user.id }, body);
    await page.reload();
    draft.clear(given);
    return "Saved.";
  }

  /** @param {User} user */
  function actions({ id, name, email, disabled, state, last_used }) {
    const isOwn = email === session.client;
    const invite = async () => {
      await writes.run("invite", "No link was made", async (send) => {
        invited = await send("POST", "api/users/{id}/invite", { id });
        await page.reload();
        setTimeout(focusSecret);
      });
    };
    const toggle = () => {
      if (isOwn && !confirm("Disable your own account? You cannot undo that yourself.")) return;
      writes.run("disable", "Not changed", async (send) => {
        await send("PATCH", "api/users/{id}", { id }, { disabled: !disabled });
        invited = undefined;
        await page.reload();
        if (!disabled) return `${name} is logged out, and cannot log in.`;
        return "Enabled. Someone who had not joined needs a new link.";
      });
    };
    const remove = () => {
      if (writes.isPending("remove") || !confirm(`Remove ${name} for good?`)) return;
      /** @param {Send} send */
      async function work(send) {
        await send("DELETE", "api/users/{id}", { id });
        removed = id;
        return `${name} is removed, and logged out everywhere.`;
      }
      writes.run("remove", "Not removed", work, "removed");
    };
    const events = h("a", { href: link("events", { who: email }) }, "What they did");
    const hasEvents = ["admin", "coordinate"].some((role) => session.roles.includes(role));
    return [
      h("p", "Last seen: ", ageOrNever(last_used), hasEvents && [" · ", events]),
      h(
        "div",
        { hidden: state === "disabled" || state === "expired" },
        action(
          writes.button("invite", "New link", invite),
          "For a lost invitation or a forgotten password. Any earlier link stops working.",
          writes.notice("invite"),
        ),
      ),
      action(
        writes.button("disable", disabled ? "Enable" : "Disable", toggle),
        disabled ? "Lets them log in again." : "Logs them out now, until you enable them again.",
        writes.notice("disable"),
      ),
      action(
        writes.button("remove", "Remove", remove, { class: "danger" }),
        "For someone who has left. What they did stays on record.",
        writes.notice("remove"),
      ),
    ];
  }
  return page;
}
