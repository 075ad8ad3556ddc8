// Shows the page that the address names, and keeps it current.
// Each page is a module whose default export is a PageFactory (see types.d.ts).

import { currentAddress, link } from "../common/address.js";
import { HttpError } from "../common/api.js";
import { byId, h, patch } from "../common/dom.js";
import "../status/page.js"; // Most visits start on this page, so it is fetched at once.
import "../status/sheet_page.js"; // This one is wanted when nothing can be fetched.
import { setPhase, setProblem } from "./banner.js";
import { ROUTES, homeOf, menu } from "./routes.js";

/** @typedef {import("./routes.js").Route} Route */

// A page pauses after each load, so that it does not add to a storm of changes or a busy broker.
const MIN_PAUSE_MS = 500;
const MAX_PAUSE_MS = 3000;
// A page reloads this often even with no change, because time alone makes a facility overdue.
const MAX_AGE_MS = 30_000;

const [main, tabs] = [byId("view"), byId("tabs")];

export class Router {
  /** @type {Route | undefined} */
  #route;
  /** @type {Page | undefined} */
  #page;
  /** @type {AbortController | undefined} */
  #loading;
  #needsReload = false;
  #isConnected = false;
  #isLost = false;
  #loadedAt = 0;

  /**
   * @param {Session} session
   * @param {() => void} onLoginEnded
   */
  constructor(session, onLoginEnded) {
    this.session = session;
    this.onLoginEnded = onLoginEnded;
    const held = [...session.roles, session.person && "person"];
    this.routes = ROUTES.filter(({ roles }) => roles.some((role) => held.includes(role)));
  }

  /** Loads now, giving up any load that is under way. */
  async show() {
    this.#loading?.abort();
    const loading = (this.#loading = new AbortController());
    const began = Date.now();
    this.#needsReload = false;
    await this.#load(loading.signal);
    const pause = Math.min(Math.max(4 * (Date.now() - began), MIN_PAUSE_MS), MAX_PAUSE_MS);
    await new Promise((resolve) => setTimeout(resolve, pause));
    if (loading.signal.aborted) return;
    this.#loading = undefined;
    if (this.#needsReload) this.show();
  }

  /** @param {boolean} hasChanged */
  onHeartbeat(hasChanged) {
    if (!this.#isConnected) {
      [this.#isConnected, this.#isLost] = [true, false];
      this.show();
    } else if (
      hasChanged ||
      this.#page?.reloadsOnHeartbeat ||
      Date.now() - this.#loadedAt > MAX_AGE_MS
    ) {
      if (this.#loading) this.#needsReload = true;
      else this.show();
    }
  }

  disconnect() {
    this.#isConnected = false;
    this.#loading?.abort();
  }

  /** The broker cannot be reached, so pages show what they last knew. */
  lose() {
    if (this.#isLost) return;
    this.#isLost = true;
    if (!this.#page || this.#page.showLastKnown) this.show();
  }

  close() {
    this.disconnect();
    this.#unmount();
    patch(tabs);
  }

  /** @param {AbortSignal} signal */
  async #load(signal) {
    if (!location.hash) history.replaceState(null, "", link(homeOf(this.session)));
    const { path, params } = currentAddress();
    delete params.theme; // A page may pass its parameters to the API, which refuses this one.
    const route = this.routes.find((each) => each.path === path) ?? this.routes[0];
    if (route !== this.#route) {
      const make = await this.#importPage(route);
      if (!make || signal.aborted) return;
      this.#mount(route, make);
    }
    if (this.#isLost && this.#page?.showLastKnown) return this.#page.showLastKnown(params);
    try {
      await this.#page?.load(params, signal);
      this.#loadedAt = Date.now();
    } catch (error) {
      if (signal.aborted) return;
      this.#loadedAt = 0;
      if (!(error instanceof HttpError && error.status < 500)) {
        if (!(error instanceof HttpError)) console.warn(error);
        setProblem("failed", true);
        this.#page?.showLastKnown?.(params);
        return;
      }
      if (error.status === 401) this.onLoginEnded();
      this.#unmount();
      main.append(h("p.notice.bad", `This page cannot be shown: ${error.message}.`));
    }
    // The banner clears only after a load: a stream that is back does not make the screen current.
    if (this.#isConnected && !signal.aborted) {
      setProblem("failed", false);
      setProblem("lost", false);
      setPhase("Live");
    }
  }

  /**
   * A browser never fetches a module again once that has failed, so the user must reload.
   * @param {Route} route
   */
  async #importPage({ module }) {
    try {
      return (await module()).default;
    } catch (error) {
      console.warn(error);
      this.#unmount();
      main.append(h("p.notice.bad", "This page could not be fetched. Reload the browser's page."));
    }
  }

  /** @type {(route: Route, make: PageFactory) => void} */
  #mount(route, make) {
    const isFirst = !this.#route;
    this.#unmount();
    this.#route = route;
    this.#page = make(this.session, () => this.show());
    main.append(...[this.#page.node].flat());
    patch(tabs, menu(this.routes, route));
    // On a phone the menu is wider than the screen.
    const current = tabs.querySelector("[aria-current]")?.getBoundingClientRect();
    if (current) tabs.scrollLeft += current.left - (innerWidth - current.width) / 2;
    if (!isFirst) {
      main.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
  }

  #unmount() {
    this.#page?.close?.();
    this.#route = this.#page = undefined;
    main.replaceChildren();
  }
}
