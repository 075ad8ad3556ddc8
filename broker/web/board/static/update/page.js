// The hospital's form: it lists the client's facilities, and opens one of them for updating.

import { link, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { readOnlyNotice } from "../common/controls.js";
import { empty, field, h, patch } from "../common/dom.js";
import { number } from "../common/words.js";
import { RestrictionForm } from "../restrictions/form.js";
import { StatusRequestNotices, requestsTo } from "../status_requests/notices.js";
import { Editor } from "./editor.js";
import { Upload } from "./upload.js";

const NONE = "No facility to show. The operator can register yours, and list it for this client.";
const OVERDUE = "This facility is overdue, so nothing here is counted. Confirm it, or correct it.";

/** @type {PageFactory} */
export default function updatePage(session, refresh) {
  /** @type {Handler<HTMLInputElement>} */
  const oninput = ({ target }) => setParams({ q: target.value || undefined });
  const search = h("input", { type: "search", placeholder: "Name or id", oninput });
  const finder = h("div.bar", h("h1", "Choose a facility"), field("Search", search));
  const content = h("fieldset", { disabled: !session.may_write });
  const upload = session.roles.includes("publish") && new Upload(() => draw());
  /** @type {() => Content} */
  let shown = () => [];
  /** @type {FacilityForm | undefined} */
  let open;
  const draw = () => patch(content, shown(), upload && upload.draw());
  finder.hidden = true;

  /** @type {(id: string, isOnlyOne: boolean, signal: AbortSignal) => Promise<void>} */
  async function showFacility(id, isOnlyOne, signal) {
    if (open?.id !== id) {
      patch(content); // One hospital's values must never stand under another's address.
      open = new FacilityForm(session, id, draw, refresh);
      shown = () => [];
    }
    const opened = open;
    await opened.load(signal);
    shown = () => opened.draw(isOnlyOne);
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
          shown = () => picker(found, requests);
        }
      }
      draw();
    },
  };
}

/** One facility's status requests, restrictions and values. */
class FacilityForm {
  /** @type {[UpdatableFacility, RestrictionReport, { requests: StatusRequest[] }] | undefined} */
  #data;

  /**
   * @param {Session} session
   * @param {string} id
   * @param {() => void} redraw
   * @param {() => void} refresh
   */
  constructor(session, id, redraw, refresh) {
    // A failed reload must not make a save look failed. The banner reports it after the refresh.
    const reload = () => this.load().catch(refresh);
    this.session = session;
    this.id = id;
    this.editor = new Editor(session, id, redraw, reload);
    this.restrictions = new RestrictionForm(id, redraw, reload);
    this.requestNotices = new StatusRequestNotices(session, redraw, reload);
  }

  /** @param {AbortSignal} [signal] */
  async load(signal) {
    this.#data = await Promise.all([
      get("api/updatable/{id}", { id: this.id }, signal),
      get("api/restrictions", { facility: this.id, active: true }, signal),
      get("api/requests", { open: true }, signal),
    ]);
  }

  /** @param {boolean} isOnlyOne */
  draw(isOnlyOne) {
    if (!this.#data) return [];
    const [facility, restrictions, { requests }] = this.#data;
    const received = requestsTo(facility.id, requests);
    const requested = received.flatMap(({ own }) => own.missing);
    return [
      h(
        "div.bar",
        h("div", h("h1", facility.name), notes(facility.id)),
        !isOnlyOne && h("a.button", { href: link("update") }, "Another facility"),
      ),
      h("div", readOnlyNotice(this.session), facility.overdue && h("p.notice", OVERDUE)),
      this.requestNotices.draw(received),
      this.restrictions.draw(facility, restrictions),
      this.editor.draw(facility, requested, restrictions.restrictions),
    ];
  }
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
