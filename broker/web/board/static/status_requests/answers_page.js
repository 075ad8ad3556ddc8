// One status request as a live table: who has answered, what each can take, and what was sent.

import { get, send } from "../common/api.js";
import { ED, badge, notes } from "../common/badges.js";
import { age, shortTime } from "../common/clock.js";
import { Action, button } from "../common/controls.js";
import { h, patch, table } from "../common/dom.js";
import { requestPath, stateBadge, stateCounts } from "./list_page.js";
import { link } from "../common/address.js";
import { askedName, number, serviceName, spelt } from "../common/words.js";

export default function answers(session) {
  const node = h("div");
  const action = new Action(draw);
  let request;
  let posts = 0;

  function post(failed, what, body) {
    action.run(failed, async () => {
      request = await send("POST", `${requestPath(request.id)}/${what}`, body);
      posts += 1;
    });
  }

  function close() {
    const question = "Close this request? The triage counts given in answer are withdrawn.";
    if (confirm(question)) post("Not closed", "close");
  }

  const mayAct = () => session.may_write && session.roles.includes("coordinate") && !request.closed;

  function cell(facility, { group, code, name }) {
    const [count, sent] = [facility[group][code], facility.sent[code] ?? 0];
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
    const isShut = group === "triage" ? isDiverting(facility) : facility.down.includes(code);
    return [
      isShut ? badge("bad", "Closed") : figure,
      h(
        "div.sent",
        mayAct() && record("−", "One fewer", sent - 1),
        h("small", `${number(sent)} sent`),
        mayAct() && record("+", "One more", sent + 1),
      ),
    ];
  }

  function row(facility, columns) {
    const { id, name, state, reported, missing, answered, answered_by, ed } = facility;
    const isPartial = !answered && missing.length < request.ask.length;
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
          notes(isPartial && `Still to give: ${missing.map(askedName).join(", ")}`),
          notes(state === "late" && facility.acknowledged && "It has acknowledged"),
        ],
        badge(...ED[ed]),
        ...columns.map((column) => cell(facility, column)),
      ],
    };
  }

  function draw() {
    if (!request) return;
    const { title, opened, due, closed, totals, facilities } = request;
    const columns = columnsOf(totals);
    const sum = {
      key: "",
      state: "sum",
      cells: ["Can take, in all", stateCounts(totals), "", ...columns.map(total)],
    };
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
        h("div.wide", table("answers", headings, [sum, ...facilities.map((f) => row(f, columns))])),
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
      const found = await get(requestPath(id), {}, signal);
      // An answer that a tap has overtaken would put its count back, and the next tap add to that.
      if (posts === before || request?.id !== id) request = found;
      draw();
    },
  };
}

const isDiverting = ({ ed }) => ["closed", "not_ok"].includes(ed);

function columnsOf({ triage = {}, beds = {} }) {
  const columns = (group, sums, nameOf) =>
    Object.entries(sums).map(([code, sum]) => ({ group, code, sum, name: nameOf(code) }));
  return [...columns("triage", triage, spelt), ...columns("beds", beds, serviceName)];
}

function total({ sum: { count, silent, closed, sent } }) {
  return [
    count == null ? h("span.figure.none", "?") : h("span.figure", number(count)),
    h("small.apart", `${number(sent)} sent`),
    silent > 0 && h("small.apart.unknown", `${number(silent)} silent`),
    closed > 0 && h("small.apart.bad", `${number(closed)} closed`),
  ];
}
