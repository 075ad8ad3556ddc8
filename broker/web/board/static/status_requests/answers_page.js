// One status request as a live table: who has answered, what each can take, and what was sent.
// Its rows keep their order and their height as answers come in, so no button moves.

import { link } from "../common/address.js";
import { get, url } from "../common/api.js";
import { ambulanceBadge, badge, notes } from "../common/badges.js";
import { age, shortTime } from "../common/clock.js";
import { h, patch, table } from "../common/dom.js";
import {
  TRIAGE_NAMES,
  number,
  requestedItemName,
  serviceName,
  triageName,
} from "../common/words.js";
import { Writes } from "../common/write.js";
import { stateBadge, stateCounts } from "./states.js";
import { Tally } from "./tally.js";

/**
 * A triage colour or a service that the status request asks for.
 * @typedef {object} Column
 * @property {"triage" | "beds"} group
 * @property {string} code
 * @property {string} name
 * @property {StatusRequest["totals"]["beds"][string]} sum
 */

/** @type {WeakMap<Session, Map<string, Tally>>} */
const talliesBySession = new WeakMap();

/** @type {PageFactory} */
export default function answersPage(session, refresh) {
  const node = h("div");
  const writes = new Writes(draw);
  /** @type {Map<string, Tally>} */
  const tallies = talliesBySession.get(session) ?? new Map();
  talliesBySession.set(session, tallies);
  /** @type {StatusRequest | undefined} */
  let request;
  let askedAt = 0;

  /** @param {string} id */
  function close(id) {
    if (!confirm("Close this request? The triage counts given in answer are withdrawn.")) return;
    writes.run("close", "Not closed", async (send) => {
      request = await send("POST", "api/requests/{id}/close", { id });
    });
  }

  const mayAct = () =>
    session.may_write && session.roles.includes("coordinate") && !request?.closed;

  /** @type {(id: string, facility: RequestedFacility, code: string) => Tally} */
  function tallyOf(id, facility, code) {
    const key = JSON.stringify([id, facility.id, code]);
    const tally = tallies.get(key) ?? new Tally({ id, facility: facility.id, code });
    tallies.set(key, tally);
    tally.page = { draw, refresh };
    tally.follow(facility.sent[code] ?? 0, askedAt);
    return tally;
  }

  /** @type {(id: string, facility: RequestedFacility, column: Column) => Content} */
  function cell(id, facility, { group, code, name }) {
    const tally = tallyOf(id, facility, code);
    const count = facility[group][code];
    const sent = mayAct() ? tally.shown : (facility.sent[code] ?? 0);
    let offer = [h("span.figure.none", "?"), h("small", "no count")];
    if (count !== undefined) {
      // A ward may have a free bed behind an ED that is closed.
      let words = group === "beds" ? "free" : "can take";
      if (sent && sent >= count) words = sent > count ? `${number(sent - count)} over` : "all used";
      const state = { class: count <= sent && "zero" };
      offer = [h("span.figure", state, number(count)), h("small", state, words)];
    }
    let isClosed = isDiverting(facility);
    if (group === "beds") {
      const hasAnsweredClosed = isClosed && count === undefined && !facility.missing.includes(code);
      isClosed = hasAnsweredClosed || facility.down.includes(code);
    }
    return h(
      "div.capacity",
      h("div.offer", isClosed ? h("b.shut", "Closed") : offer),
      mayAct()
        ? tally.draw(`sent to ${facility.name}: ${name}`)
        : h("div.tally", h("span.figure", number(sent)), h("small", "sent")),
    );
  }

  /** @type {(request: StatusRequest, facility: RequestedFacility, columns: Column[]) => TableRow} */
  function row({ id: requestId, ask }, facility, columns) {
    const { id, name, state, reported, missing, answered, answered_by, ambulances } = facility;
    /** @type {Content} */
    let detail = !reported && "Never reported";
    if (answered) detail = [age(answered), answered_by && ` by ${answered_by}`];
    else if (missing.length < ask.length)
      detail = `To give: ${missing.map(requestedItemName).join(", ")}`;
    else if (state === "late" && facility.acknowledged) detail = "It has seen the request";
    return {
      key: id,
      state: isDiverting(facility) && "is-shut",
      cells: [
        [
          h("b.name", name),
          mayAct() && h("a.note.for", { href: link("update", { id }) }, "Answer for it"),
        ],
        [stateBadge(state), h("small.note.one-line", detail)],
        ambulanceBadge({ state: ambulances }),
        ...columns.map((column) => cell(requestId, facility, column)),
      ],
    };
  }

  function draw() {
    const shown = request;
    if (!shown) return;
    const { id, title, opened, due, closed, totals, facilities } = shown;
    const columns = columnsOf(totals);
    const sum = {
      key: "",
      state: "sum",
      cells: ["Total", stateCounts(totals), "", ...columns.map(total)],
    };
    const rows = facilities
      .toSorted((a, b) => a.name.localeCompare(b.name))
      .map((facility) => row(shown, facility, columns));
    const times = `Opened ${shortTime(opened)}, due ${shortTime(due)}`;
    const headings = ["Hospital", "Answer", "Ambulances", ...columns.map(({ name }) => name)];
    const csv = url("api/requests/{id}", { id, format: "csv" });
    patch(
      node,
      h(
        "div.bar",
        h("div", h("h1", title, closed && badge("unknown", "Closed")), notes(times)),
        h(
          "div.actions",
          h("a.button", { href: csv, download: true }, "Download CSV"),
          mayAct() && writes.button("close", "Close the request", () => close(id)),
        ),
      ),
      writes.notice("close"),
      h(
        "div",
        closed && h("p.notice", `This is how it stood at ${shortTime(closed)}. It is not current.`),
      ),
      h(
        "section.panel",
        h("div.answers-frame", table("answers", headings, [sum, ...rows])),
        h(
          "footer",
          "A total leaves out the silent and the closed, but counts free beds behind a closed ED. ",
          "What was sent is not subtracted.",
        ),
      ),
    );
  }

  return {
    node,
    async load({ id = "" }, signal) {
      if (request?.id !== id) {
        request = undefined;
        patch(node);
      }
      const began = performance.now();
      request = await get("api/requests/{id}", { id }, signal);
      askedAt = began;
      draw();
    },
  };
}

/** @param {RequestedFacility} facility */
const isDiverting = ({ ambulances }) => ambulances === "closed";

/** @param {StatusRequest["totals"]} totals */
function columnsOf(totals) {
  /** @type {(group: Column["group"], nameOf: (code: string) => string) => Column[]} */
  const columns = (group, nameOf) =>
    Object.entries(totals[group]).map(([code, sum]) => ({ group, code, sum, name: nameOf(code) }));
  const colours = columns("triage", triageName);
  // A colour that a late answer brings goes last, so that no other column changes its place.
  const usual = [...TRIAGE_NAMES.keys()].slice(0, 3);
  return [
    ...colours.filter(({ code }) => usual.includes(code)),
    ...columns("beds", serviceName),
    ...colours.filter(({ code }) => !usual.includes(code)),
  ];
}

/** @param {Column} column */
function total({ sum: { count, silent, closed, sent } }) {
  const leftOut = [silent && `${number(silent)} silent`, closed && `${number(closed)} closed`];
  return [
    count == null ? h("span.figure.none", "?") : h("span.figure", number(count)),
    " ",
    h("small", `in all, ${number(sent)} sent`),
    " ",
    h("small.note.one-line", leftOut.filter(Boolean).join(", ")),
  ];
}
