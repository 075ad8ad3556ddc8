// For admins: one hospital, with who acts for it and its entry. Without an id, it adds one.

import { facilityLink, link, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { age } from "../common/clock.js";
import { choice } from "../common/controls.js";
import { h, panel } from "../common/dom.js";
import { hospitalName, inUse } from "./access.js";
import { findings, sendersTable } from "./activity.js";
import { hospitalBadge } from "./hospitals_page.js";
import { AdminPage, Draft, action, heading, matches } from "./page.js";
import { entryOf, registrationForm, valuesOf } from "./registration.js";

/** @import { Send } from "../common/write.js" */
/** @import { Places } from "./access.js" */
/** @import { Activity } from "./activity.js" */
/** @import { Hospital } from "./hospitals_page.js" */

const OFFERED = 6;

/** @type {PageFactory} */
export default function hospitalPage(session) {
  const draft = new Draft(valuesOf({}), () => {
    writes.clear("save");
    page.draw();
  });
  const merger = new Draft({ find: "", into: "" }, () => page.draw());
  const page = new AdminPage(session, {
    subject: ({ id }) => id,
    fetch: ({ id }, signal) =>
      Promise.all([
        id ? get("board/hospital", { id }, signal) : undefined,
        get("board/hospitals", {}, signal),
      ]),
    onOpen() {
      draft.clear();
      merger.clear();
    },
    draw: ([activity, places]) => draw(activity, places),
  });
  const { writes } = page;

  /** @type {(activity: Activity | undefined, places: Places) => Content} */
  function draw(activity, places) {
    draft.stored = valuesOf(activity?.entry ?? {});
    const onSave = () =>
      writes.run("save", activity ? "Not saved" : "Not added", (send) => save(send, places));
    const details = registrationForm(draft, places, writes, onSave);
    if (!activity) {
      const title = heading("Hospitals", "hospitals", "Add a hospital");
      return h("div.form", { "data-key": "new" }, title, h("section.panel", details));
    }
    const { hospital } = activity;
    const { id, name, as_of } = hospital;
    /** @type {(path: string, words: string) => Content} */
    const to = (path, words) => h("a.button", { href: link(path, { facility: id }) }, words);
    const isGone = hospital.state === "retired" || hospital.state === "merged";
    const hasStatus = as_of && session.roles.includes("subscribe");
    return h(
      "div",
      { "data-key": `of ${id}` },
      heading(
        "Hospitals",
        "hospitals",
        [name, hospitalBadge(hospital)],
        h(
          "div.actions",
          as_of && h("span", "Last report: ", age(as_of)),
          hasStatus && h("a.button", { href: facilityLink(id) }, "Status"),
          to("events", "Its events"),
          !session.bounded && to("messages", "Its messages"),
        ),
      ),
      h("div", findings(activity)),
      panel(
        [
          "Its people and systems",
          !isGone &&
            h("span.choices", to("person", "Invite a person"), to("system", "Add a system")),
        ],
        sendersTable(activity, session),
      ),
      h(
        "div.halves",
        panel("Details", details),
        panel(
          "Merge or retire",
          h("div.stack.padded", isGone ? afterwards(hospital, places) : ending(hospital, places)),
          h("div.padded.last-outcome", writes.notice("ended")),
        ),
      ),
    );
  }

  /** @type {(send: Send, places: Places) => Promise<string | void>} */
  async function save(send, places) {
    const { id } = draft.stored;
    const given = id ? draft.changes : draft.values;
    const entry = entryOf(
      given,
      places.hospitals.flatMap((each) => each.regions),
    );
    if (!id) return add(send, entry, draft.values.id.trim());
    if (!Object.keys(entry).length) return "Nothing was changed.";
    await send("POST", "api/registry", {}, [{ ...entry, id }]).catch(withoutPosition);
    await page.reload();
    draft.clear(given);
    return "Saved.";
  }

  /** @type {(send: Send, entry: object, id: string) => Promise<void>} */
  async function add(send, entry, id) {
    // The route would change a hospital that has this id, and another tab may just have added it.
    const taken = (await get("board/hospitals", {})).hospitals.find((each) => each.id === id);
    if (taken) throw new RangeError(`${taken.name} has this id already`);
    await send("POST", "api/registry", {}, [entry]).catch(withoutPosition);
    setParams({ id });
  }

  /** @type {(name: string, failed: string, question: string, work: (send: Send) => Promise<unknown>, done: string) => void} */
  function confirmed(name, failed, question, work, done) {
    if (writes.isPending(name) || !confirm(question)) return;
    /** @param {Send} send */
    async function andReload(send) {
      await work(send);
      await page.reload();
      return done;
    }
    writes.run(name, failed, andReload, "ended");
  }

  /** @type {(hospital: Hospital, places: Places) => Content} */
  function ending(hospital, places) {
    const { id, name } = hospital;
    const retire = () =>
      confirmed(
        "retire",
        "Not retired",
        `Retire ${name}? It leaves the board, and its reports are refused.`,
        (send) => send("DELETE", "api/registry/{id}", { id }),
        `${name} is retired.`,
      );
    return [
      merging(hospital, places),
      action(
        writes.button("retire", "Retire", retire, { class: "danger" }),
        "For a hospital that has closed for good, or was added by mistake. Its history stays.",
        writes.notice("retire"),
      ),
    ];
  }

  /** @type {(hospital: Hospital, places: Places) => Content} */
  function merging({ id, name }, places) {
    const { find, into } = merger.values;
    const found = inUse(places).filter(
      (each) => each.id !== id && (each.id === into || (find && matches(find, each.name, each.id))),
    );
    const other = hospitalName(into, places);
    const merge = () => {
      if (!into) {
        const refuse = () => Promise.reject(new RangeError("choose the hospital that stays"));
        return writes.run("merge", "Not merged", refuse);
      }
      confirmed(
        "merge",
        "Not merged",
        `Merge ${name} into ${other}? Only ${other} stays on the board, with its own status.`,
        (send) => send("POST", "api/registry/{id}/merge", { id }, { into }),
        `${name} is now part of ${other}.`,
      );
    };
    return h(
      "div.stack",
      { "data-key": "merge" },
      merger.text("find", "Merge it into", { type: "search", placeholder: "Type a name" }),
      choice(
        "The hospital that stays",
        found.slice(0, OFFERED).map((each) => [each.id, `${each.name} (${each.id})`]),
        into,
        (chosen) => merger.set({ into: chosen }),
      ),
      action(
        writes.button("merge", "Merge", merge, { class: "danger" }),
        "For one hospital under two ids, or a takeover. Its people and systems then report for the other.",
        writes.notice("merge"),
      ),
    );
  }

  /** @type {(hospital: Hospital, places: Places) => Content} */
  function afterwards(hospital, places) {
    const { id, name, merged_into } = hospital;
    if (merged_into) {
      const href = link("hospital", { id: merged_into });
      const other = h("a", { href }, hospitalName(merged_into, places));
      const undo = `To undo that, take ${id} out of its other ids, and come back here.`;
      return h("p", "It was merged into ", other, `. ${undo}`);
    }
    const reopen = () =>
      confirmed(
        "reopen",
        "Not brought back",
        `Bring ${name} back?`,
        (send) => send("POST", "api/registry", {}, [{ id, retired: false }]),
        `${name} may report again.`,
      );
    return [
      merging(hospital, places),
      action(
        writes.button("reopen", "Bring it back", reopen),
        "It stays off the board until it reports, so that no old count comes back.",
        writes.notice("reopen"),
      ),
    ];
  }
  return page;
}

/**
 * The route takes a list, and its refusal begins with the entry's place in that.
 * @param {Error} error
 */
function withoutPosition(error) {
  error.message = error.message
    .replace(/^entry \[0\]: /, "")
    .replace(/^overdue_after\b/, "Overdue after")
    .replace(/^aliases\b/, "other ids");
  throw error;
}
