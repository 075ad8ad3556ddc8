// The hospital's form: it lists the login's hospitals, and opens one of them for updating.

import { link, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { readOnlyNotice } from "../common/controls.js";
import { empty, field, h, patch } from "../common/dom.js";
import { number } from "../common/words.js";
import { requestsTo } from "../status_requests/notices.js";
import { Form } from "./form.js";
import { Upload } from "./upload.js";

const NONE = "No hospital was found. If yours is missing, ask whoever gave you this login.";
/**
 * The forms by facility, with their unsaved edits. They survive a visit to another page, and go
 * with the session.
 * @type {WeakMap<Session, Map<string, Form>>}
 */
const formsBySession = new WeakMap();

/** @type {PageFactory} */
export default function updatePage(session, refresh) {
  const forms = formsBySession.get(session) ?? new Map();
  formsBySession.set(session, forms);
  /** @type {Handler<HTMLInputElement>} */
  const oninput = ({ target }) => setParams({ q: target.value || undefined });
  const search = h("input", { type: "search", placeholder: "Name or id", oninput });
  const finder = h(
    "div.bar",
    { hidden: true },
    h("h1", "Choose a hospital"),
    field("Search", search),
  );
  const content = h("fieldset", { disabled: !session.may_write });
  const upload = session.roles.includes("publish") && new Upload(() => draw());
  /** @type {() => Content} */
  let shown = () => [];
  /** @type {string | undefined} */
  let shownId;
  const draw = () => patch(content, shown());

  /** @type {(id: string, isOnlyOne: boolean, signal: AbortSignal) => Promise<void>} */
  async function showFacility(id, isOnlyOne, signal) {
    if (shownId !== id) {
      [shownId, shown] = [id, () => []];
      draw(); // One hospital's values must never stand under another's address.
    }
    /** @type {Form} */
    const form = forms.get(id) ?? new Form(session, id);
    forms.set(id, form);
    form.page = { draw, refresh };
    await form.load(signal);
    shown = () => [
      h(
        "div.bar",
        h("h1", form.facility.name),
        !isOnlyOne && h("a.button.quiet", { href: link("update") }, "Another hospital"),
      ),
      h("div", readOnlyNotice(session)),
      form.draw(upload && upload.draw(id)),
    ];
  }

  return {
    node: h("div.form", finder, content),
    async load({ id, q }, signal) {
      if (id !== undefined) {
        finder.hidden = true;
        await showFacility(id, false, signal);
      } else {
        const found = await get("api/updatable", { q }, signal);
        const isOnlyOne = found.total === 1 && !q;
        finder.hidden = isOnlyOne;
        if (isOnlyOne) {
          await showFacility(found.facilities[0].id, true, signal);
        } else {
          const { requests } = await get("api/requests", { open: true }, signal);
          shownId = undefined;
          shown = () => [picker(found, requests), upload && upload.draw()];
        }
      }
      draw();
    },
  };
}

/** @type {(page: Answer<"GET", "api/updatable">, requests: StatusRequest[]) => HTMLElement} */
function picker({ facilities, total }, requests) {
  /** @param {string} id */
  const hasOpenRequest = (id) =>
    requestsTo(id, requests).some(({ own }) => own.state !== "answered");
  /** @param {{ id: string, name: string }} facility */
  const pick = ({ id, name }) =>
    h(
      "a",
      { href: link("update", { id }), "data-key": id },
      [h("b.name", name), notes(id)],
      hasOpenRequest(id) && badge("warn", "Asked for its status"),
    );
  return h(
    "section.panel",
    { "data-key": "picker" },
    facilities.length ? h("div.picks", facilities.map(pick)) : empty(NONE),
    total > facilities.length && h("footer", `${number(total)} in all. Search for the others.`),
  );
}
