// Status requests: the list of them, and what a hospital sees of one on its form.

import { get, send } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { age, shortTime } from "../common/clock.js";
import { Action, button } from "../common/controls.js";
import { empty, h, patch, table } from "../common/dom.js";
import { link } from "../common/address.js";
import { askedName, number, spelt } from "../common/words.js";

const HEADINGS = ["Request", "State", "Answers", "Opened"];
const TONES = { answered: "good", acknowledged: "warn", waiting: "unknown", late: "bad" };

export const requestPath = (id) => `api/requests/${encodeURIComponent(id)}`;

export const stateBadge = (state) => badge(TONES[state], spelt(state));

export const stateCounts = (totals) =>
  h(
    "div.counts",
    Object.entries(TONES)
      .filter(([state]) => totals[state])
      .map(([state, tone]) => badge(tone, `${number(totals[state])} ${state}`)),
  );

export default function requests(session) {
  const node = h("div");
  const row = ({ id, title, ask, totals, opened, closed }) => ({
    key: id,
    cells: [
      [h("a.name", { href: link("request", { id }) }, title), notes(ask.map(askedName).join(", "))],
      closed ? badge("unknown", "Closed") : badge("warn", "Open"),
      stateCounts(totals),
      age(opened),
    ],
  });
  return {
    node,
    async load(_, signal) {
      const { requests, total } = await get("api/requests", {}, signal);
      const start = h("a.button.primary", { href: link("ask") }, "New request");
      patch(
        node,
        h("div.bar", h("h1", "Status requests"), session.roles.includes("coordinate") && start),
        h(
          "section.panel",
          requests.length ? table("requests", HEADINGS, requests.map(row)) : empty("None yet."),
          total > requests.length && h("footer", `${requests.length} of ${number(total)}`),
        ),
      );
    },
  };
}

/** Each open request to this facility, with the facility's own row of it. */
export const callsTo = (id, requests) =>
  requests.flatMap((request) =>
    request.facilities.filter((each) => each.id === id).map((own) => ({ request, own })),
  );

export class Calls {
  #session;
  #action;
  #reload;

  constructor(session, redraw, reload) {
    [this.#session, this.#action, this.#reload] = [session, new Action(redraw), reload];
  }

  draw(calls) {
    const notices = calls.map((call) => this.#notice(call));
    return h("div", { role: "alert" }, notices, this.#action.notice());
  }

  #notice({ request: { id, title, due, client }, own }) {
    const acknowledge = () =>
      this.#action.run("Not acknowledged", async () => {
        await send("POST", `${requestPath(id)}/acknowledge`, { facility: own.id });
        await this.#reload();
      });
    const isAnswered = own.state === "answered";
    const needed = `Give below, and save: ${own.missing.map(askedName).join(", ")}.`;
    return h(
      "section.panel.entry",
      { "data-key": id, class: isAnswered ? "answered" : "called" },
      h(
        "div",
        h("h3", `Status request: ${title}`),
        notes(`${client ? `From ${client}, due` : "Due"} at ${shortTime(due)}`),
        !isAnswered && h("p", needed),
      ),
      h(
        "div.options",
        stateBadge(own.state),
        !isAnswered &&
          !own.acknowledged &&
          button("Acknowledge", acknowledge, { class: "primary", disabled: this.#action.isBusy }),
        this.#session.roles.includes("coordinate") &&
          h("a.button", { href: link("request", { id }) }, "All answers"),
      ),
    );
  }
}
