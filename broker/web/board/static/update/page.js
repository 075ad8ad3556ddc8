// The hospital's form: choosing one of the client's facilities, and all that it can say of that.

import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { readOnlyNotice } from "../common/controls.js";
import { empty, field, h, patch } from "../common/dom.js";
import { Editor, updatablePath } from "./editor.js";
import { Calls, callsTo } from "../status_requests/list_page.js";
import { Restrictor } from "../restrictions/form.js";
import { amend, link } from "../common/address.js";
import { Upload } from "./upload.js";
import { number } from "../common/words.js";

const NONE = "No facility to show. The operator can register yours, and list it for this client.";
const OVERDUE = "This facility is overdue, so nothing here is counted. Confirm it, or correct it.";

export default function form(session, refresh) {
  const oninput = ({ target }) => amend({ q: target.value || undefined });
  const search = h("input", { type: "search", placeholder: "Name or id", oninput });
  const finder = h("div.bar", h("h1", "Choose a facility"), field("Search", search));
  const content = h("fieldset", { disabled: !session.may_write });
  const upload = session.roles.includes("publish") && new Upload(() => draw());
  let shown = () => [];
  let open;
  const draw = () => patch(content, shown(), upload && upload.draw());
  finder.hidden = true;

  async function showFacility(id, isOnlyOne, signal) {
    const fetched = (signal) =>
      Promise.all([
        get(updatablePath(id), {}, signal),
        get("api/restrictions", { facility: id, active: true }, signal),
        get("api/requests", { open: true }, signal),
      ]);
    if (open?.id !== id) {
      patch(content); // One hospital's values must never stand under another's address.
      const state = { id };
      async function reload() {
        try {
          state.data = await fetched();
        } catch {
          refresh(); // The save has worked. The banner says if the page cannot be loaded.
        }
      }
      state.editor = new Editor(session, id, draw, reload);
      state.restrictor = new Restrictor(id, draw, reload);
      state.calls = new Calls(session, draw, reload);
      [open, shown] = [state, () => []];
    }
    const state = open;
    state.data = await fetched(signal);
    shown = () => {
      const [own, restrictions, { requests }] = state.data;
      const calls = callsTo(own.id, requests);
      const asked = calls.flatMap((call) => call.own.missing);
      return [
        h(
          "div.bar",
          h("div", h("h1", own.name), notes(own.id)),
          !isOnlyOne && h("a.button", { href: link("update") }, "Another facility"),
        ),
        h("div", readOnlyNotice(session), own.overdue && h("p.notice", OVERDUE)),
        state.calls.draw(calls),
        state.restrictor.draw(own, restrictions),
        state.editor.draw(own, asked, restrictions.restrictions),
      ];
    };
  }

  return {
    node: h("div.form", finder, content),
    async load({ id, q }, signal) {
      const found = id === undefined && (await get("api/updatable", { q }, signal));
      const isOnlyOne = Boolean(found) && found.total === 1 && !q;
      if (isOnlyOne) id = found.facilities[0].id;
      finder.hidden = id !== undefined;
      if (id === undefined) {
        const { requests } = await get("api/requests", { open: true }, signal);
        shown = () => picker(found, requests);
      } else {
        await showFacility(id, isOnlyOne, signal);
      }
      draw();
    },
  };
}

function picker({ facilities, total }, requests) {
  const isCalled = (id) => callsTo(id, requests).some(({ own }) => own.state !== "answered");
  const pick = ({ id, name }) =>
    h(
      "a",
      { href: link("update", { id }), "data-key": id },
      [h("b.name", name), notes(id)],
      isCalled(id) && badge("warn", "Asked for its status"),
    );
  return h(
    "section.panel",
    { "data-key": "picker" },
    facilities.length ? h("div.picks", facilities.map(pick)) : empty(NONE),
    total > facilities.length && h("footer", `${number(total)} in all. Search for the others.`),
  );
}
