// Shows the page that the address names, and keeps it current.
//
// A page is a module whose default export gives { node, load(params, signal), close?, polls? }.

import { Refused } from "../common/api.js";
import { setPhase, setTrouble } from "./banner.js";
import { h, patch } from "../common/dom.js";
import { current, link } from "../common/address.js";
import "../status/page.js"; // Most visits start here, so this page is not left until it is asked for.

const [READERS, UPDATERS] = [["subscribe"], ["publish", "coordinate"]];
// A page is for those who have any of its roles. The first is where they start.
const PAGES = [
  { path: "", roles: READERS, tab: "Board", module: () => import("../status/page.js") },
  { path: "regions", roles: READERS, tab: "Regions", module: () => import("../regions/page.js") },
  { path: "find", roles: READERS, tab: "Find care", module: () => import("../find/page.js") },
  { path: "facility", roles: READERS, module: () => import("../facility/page.js") },
  { path: "sheet", roles: READERS, module: () => import("../status/sheet_page.js") },
  { path: "update", roles: UPDATERS, tab: "Update", module: () => import("../update/page.js") },
  {
    path: "restrictions",
    roles: [...READERS, ...UPDATERS],
    tab: "Restrictions",
    module: () => import("../restrictions/page.js"),
  },
  { path: "requests", roles: READERS, tab: "Requests", module: () => import("../status_requests/list_page.js") },
  { path: "request", roles: READERS, module: () => import("../status_requests/answers_page.js") },
  { path: "ask", roles: ["coordinate"], module: () => import("../status_requests/new_page.js") },
  { path: "connections", roles: ["admin"], tab: "Connections", module: () => import("../admin/connections_page.js") },
  { path: "messages", roles: ["admin"], tab: "Messages", module: () => import("../admin/messages_page.js") },
  { path: "message", roles: ["admin"], module: () => import("../admin/message_page.js") },
  { path: "events", roles: ["admin", "coordinate"], tab: "Events", module: () => import("../admin/events_page.js") },
];
// A rest after each load, so that a storm of changes or a busy broker is not made worse.
const [SHORTEST_REST, LONGEST_REST] = [500, 3000];
const OLDEST = 30_000; // Time alone makes a facility overdue, and a plot grow.

const [main, tabs] = ["view", "tabs"].map((id) => document.getElementById(id));

export class Stage {
  #page;
  #view;
  #loading;
  #isOwed = false;
  #isConnected = false;
  #loaded = 0;

  constructor(session, onLoginEnded) {
    this.session = session;
    this.onLoginEnded = onLoginEnded;
    this.pages = PAGES.filter(({ roles }) => roles.some((role) => session.roles.includes(role)));
  }

  /** Loads now, giving up any load that is under way. */
  async show() {
    this.#loading?.abort();
    const loading = (this.#loading = new AbortController());
    const began = Date.now();
    this.#isOwed = false;
    await this.#load(loading.signal);
    const rest = Math.min(Math.max(4 * (Date.now() - began), SHORTEST_REST), LONGEST_REST);
    await new Promise((resolve) => setTimeout(resolve, rest));
    if (loading.signal.aborted) return;
    this.#loading = undefined;
    if (this.#isOwed) this.show();
  }

  pulse(hasChanged) {
    if (!this.#isConnected) {
      this.#isConnected = true;
      this.show();
    } else if (hasChanged || this.#view?.polls || Date.now() - this.#loaded > OLDEST) {
      if (this.#loading) this.#isOwed = true;
      else this.show();
    }
  }

  disconnect() {
    this.#isConnected = false;
    this.#loading?.abort();
  }

  close() {
    this.disconnect();
    this.#unmount();
    patch(tabs);
  }

  async #load(signal) {
    const { path, params } = current();
    delete params.theme; // It is no page's own, and a page may pass its parameters to the API.
    const page = this.pages.find((each) => each.path === path) ?? this.pages[0];
    if (page !== this.#page) {
      const make = await this.#maker(page);
      if (!make || signal.aborted) return;
      this.#mount(page, make);
    }
    try {
      await this.#view.load(params, signal);
      this.#loaded = Date.now();
    } catch (error) {
      if (signal.aborted) return;
      this.#loaded = 0;
      if (!(error instanceof Refused && error.status < 500)) {
        if (!(error instanceof Refused)) console.warn(error);
        setTrouble("failed", true);
        return;
      }
      if (error.status === 401) this.onLoginEnded();
      this.#unmount();
      main.append(h("p.notice.bad", `This page cannot be shown: ${error.message}.`));
    }
    // Only now: a stream that is back does not make what is on the screen current.
    if (this.#isConnected && !signal.aborted) {
      setTrouble("failed", false);
      setTrouble("lost", false);
      setPhase("Live");
    }
  }

  /** A browser never fetches a module again once that has failed, so only a reload mends it. */
  async #maker({ module }) {
    try {
      return (await module()).default;
    } catch (error) {
      console.warn(error);
      this.#unmount();
      main.append(h("p.notice.bad", "This page could not be fetched. Reload the browser's page."));
    }
  }

  #mount(page, make) {
    const isFirst = !this.#page;
    this.#unmount();
    this.#page = page;
    this.#view = make(this.session, () => this.show());
    main.append(...[this.#view.node].flat());
    const tab = (each) =>
      h("a", { href: link(each.path), "aria-current": each === page && "page" }, each.tab);
    patch(tabs, this.pages.filter((each) => each.tab).map(tab));
    if (!isFirst) {
      main.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
  }

  #unmount() {
    this.#view?.close?.();
    this.#page = this.#view = undefined;
    main.replaceChildren();
  }
}
