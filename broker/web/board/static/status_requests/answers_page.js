// One status request as a live table: who has answered, what each can take, and what was sent.

import { link } from "../common/address.js";
import { get, send } from "../common/api.js";
import { ED_STATES, badge, notes } from "../common/badges.js";
import { age, shortTime } from "../common/clock.js";
import { Action, button } from "../common/controls.js";
import { h, patch, table } from "../common/dom.js";
import { codeAsWords, number, requestedItemName, serviceName } from "../common/words.js";
import { stateBadge, stateCounts } from "./states.js";

/**
 * A triage colour or a service that the status request asks for.
 * @typedef {object} Column
 * @property {"triage" | "beds"} group
 * @property {string} code
 * @property {string} name
 * @property {StatusRequest["totals"]["beds"][string]} sum
 */

/** @type {PageFactory} */
export default function answersPage(session) {
  const node = h("div");
  const action = new Action(draw);
  /** @type {StatusRequest | undefined} */
  let request;
  let posts = 0;

  /** @type {(failed: string, what: "sent" | "close", body?: object) => void} */
  function post(failed, what, body) {
    action.run(failed, async () => {
      if (!request) return;
      request = await send("POST", `api/requests/{id}/${what}`, { id: request.id }, body);
      posts += 1;
    });
  }

  function close() {
    const question = "Close this request? The triage counts given in answer are withdrawn.";
    if (confirm(question)) post("Not closed", "close");
  }

  const mayAct = () =>
    session.may_write && session.roles.includes("coordinate") && !request?.closed;

  /** @type {(facility: RequestedFacility, column: Column) => Content} */
  function cell(facility, { group, code, name }) {
    const [count, sent] = [facility[group][code], facility.sent[code] ?? 0];
    /** @type {(sign: string, words: string, to: number) => HTMLElement} */
    const record = (sign, words, to) =>
      button(
        sign,
        () => post("Not recorded", "sent", { facility: facility.id, sent: { [code]: to } }),
        {
          "aria-label": `${words} sent to ${facility.name}: ${name}`,
          disabled: action.isBusy || to < 0,
        },
      );
    let figure = h("span.figure.none", { title: "No answer" }, "?");
    if (count !== undefined)
      figure = h("span.figure", { class: count <= sent && "zero" }, number(count));
    const isClosed = group === "triage" ? isDiverting(facility) : facility.down.includes(code);
    return [
      isClosed ? badge("bad", "Closed") : figure,
      h(
        "div.sent",
        mayAct() && record("−", "One fewer", sent - 1),
        h("small", `${number(sent)} sent`),
        mayAct() && record("+", "One more", sent + 1),
      ),
    ];
  }

  /** @type {(facility: RequestedFacility, columns: Column[], requested: string[]) => TableRow} */
  function row(facility, columns, requested) {
    const { id, name, state, reported, missing, answered, answered_by, ed } = facility;
    const isPartial = !answered && missing.length < requested.length;
    return {
      key: id,
      state: isDiverting(facility) && "is-shut",
      cells: [
        [
          h("b.name", name),
          notes(!reported && "Never reported"),
          mayAct() && h("a.note.for", { href: link("update", { id }) }, "Answer for it"),
        ],
        [
          stateBadge(state),
          answered && h("small.note", age(answered), answered_by && ` by ${answered_by}`),
          notes(isPartial && `Still to give: ${missing.map(requestedItemName).join(", ")}`),
          notes(state === "late" && facility.acknowledged && "It has acknowledged"),
        ],
        badge(...ED_STATES[ed]),
        ...columns.map((column) => cell(facility, column)),
      ],
    };
  }

  function draw() {
    if (!request) return;
    const { title, ask, opened, due, closed, totals, facilities } = request;
    const columns = columnsOf(totals);
    const sum = {
      key: "",
      state: "sum",
      cells: ["Can take, in all", stateCounts(totals), "", ...columns.map(total)],
    };
    const rows = facilities.map((facility) => row(facility, columns, ask));
    const times = `Opened ${shortTime(opened)}, due ${shortTime(due)}`;
    const headings = ["Facility", "State", "ED traffic", ...columns.map(({ name }) => name)];
    patch(
      node,
      h(
        "div.bar",
        h("div", h("h1", title, closed && badge("unknown", "Closed")), notes(times)),
        mayAct() && button("Close the request", close, { disabled: action.isBusy }),
      ),
      action.notice(),
      closed && h("p.notice", `This is how it stood at ${shortTime(closed)}. It is not current.`),
      h(
        "section.panel",
        h("div.wide", table("answers", headings, [sum, ...rows])),
        h(
          "footer",
          "A total leaves out the silent and the closed. What was sent is not subtracted.",
        ),
      ),
    );
  }

  return {
    node,
    async load({ id = "" }, signal) {
      if (request?.id !== id) patch(node);
      const before = posts;
      const found = await get("api/requests/{id}", { id }, signal);
      // If a count was recorded during this fetch, the fetched table is older, so it is dropped.
      if (posts === before || request?.id !== id) request = found;
      draw();
    },
  };
}

/** @param {RequestedFacility} facility */
const isDiverting = ({ ed }) => ["closed", "not_ok"].includes(ed);

/** @param {StatusRequest["totals"]} totals */
function columnsOf(totals) {
  /** @type {(group: Column["group"], nameOf: (code: string) => string) => Column[]} */
  const columns = (group, nameOf) =>
    Object.entries(totals[group]).map(([code, sum]) => ({ group, code, sum, name: nameOf(code) }));
  return [...columns("triage", codeAsWords), ...columns("beds", serviceName)];
}

/** @param {Column} column */
function total({ sum: { count, silent, closed, sent } }) {
  return [
    count == null ? h("span.figure.none", "?") : h("span.figure", number(count)),
    h("small.apart", `${number(sent)} sent`),
    silent > 0 && h("small.apart.unknown", `${number(silent)} silent`),
    closed > 0 && h("small.apart.bad", `${number(closed)} closed`),
  ];
}
