// The pages, grouped by who uses them, and the menu that leads to them.

import { link } from "../common/address.js";
import { h } from "../common/dom.js";

/**
 * @typedef {object} Route
 * @property {string} path
 * @property {string[]} roles A login with any of these may open the page. Any person has "person".
 * @property {string} [tab] Its name in the menu. A page without one is under the tab before it.
 * @property {() => Promise<{ default: PageFactory }>} module
 */

const READERS = ["subscribe"];
const UPDATERS = ["publish", "coordinate"];
const COORDINATORS = ["coordinate"];
const ADMINS = ["admin"];
const MANAGERS = ["admin", "manage"];
// Up to this many tabs are all shown. With more, only the current group's are.
const SHORT_MENU = 7;

/** @type {(path: string, tab: string, roles: string[], module: Route["module"]) => Route} */
const page = (path, tab, roles, module) => ({ path, tab, roles, module });

/** @type {Record<string, Route[]>} */
const GROUPS = {
  Dispatch: [
    page("", "Board", READERS, () => import("../status/page.js")),
    page("facility", "", READERS, () => import("../facility/page.js")),
    page("sheet", "", READERS, () => import("../status/sheet_page.js")),
    page("find", "Find care", READERS, () => import("../find/page.js")),
    page("regions", "Regions", READERS, () => import("../regions/page.js")),
  ],
  Hospital: [page("update", "Update", UPDATERS, () => import("../update/page.js"))],
  Coordination: [
    page("requests", "Requests", READERS, () => import("../status_requests/list_page.js")),
    page("request", "", READERS, () => import("../status_requests/answers_page.js")),
    page("ask", "", COORDINATORS, () => import("../status_requests/new_page.js")),
    page(
      "restrictions",
      "Restrictions",
      [...READERS, ...UPDATERS],
      () => import("../restrictions/page.js"),
    ),
    page(
      "summary",
      "Summary",
      [...READERS, ...COORDINATORS, ...ADMINS],
      () => import("../summary/page.js"),
    ),
  ],
  Admin: [
    page("hospitals", "Hospitals", ADMINS, () => import("../admin/hospitals_page.js")),
    page("hospital", "", ADMINS, () => import("../admin/hospital_page.js")),
    page("people", "People", MANAGERS, () => import("../admin/people_page.js")),
    page("person", "", MANAGERS, () => import("../admin/person_page.js")),
    page("systems", "Systems", ADMINS, () => import("../admin/systems_page.js")),
    page("system", "", ADMINS, () => import("../admin/system_page.js")),
    page("connections", "Connections", ADMINS, () => import("../admin/connections_page.js")),
    page("messages", "Messages", ADMINS, () => import("../admin/messages_page.js")),
    page("message", "", ADMINS, () => import("../admin/message_page.js")),
    page("events", "Events", [...ADMINS, ...COORDINATORS], () => import("../admin/events_page.js")),
  ],
  You: [page("account", "Account", ["person", "manage"], () => import("./account_page.js"))],
};

export const ROUTES = Object.values(GROUPS).flat();

/**
 * The page that a login lands on when the address names none.
 * @param {Session} session
 */
export function homeOf({ roles, may_write }) {
  if (roles.includes("coordinate") || !may_write) return "";
  if (roles.includes("publish")) return "update";
  if (roles.includes("admin")) return "connections";
  if (roles.includes("manage")) return "people";
  return "";
}

/**
 * `allowed` are the routes that this login may open.
 * @type {(allowed: Route[], current: Route) => Content}
 */
export function menu(allowed, current) {
  /** @param {Route} route */
  const hasTab = (route) => Boolean(route.tab) && allowed.includes(route);
  const marked = ROUTES.slice(0, ROUTES.indexOf(current) + 1).findLast((route) => route.tab);
  /** @param {Route} route */
  const tab = (route) =>
    h("a", { href: link(route.path), "aria-current": route === marked && "page" }, route.tab);
  if (ROUTES.filter(hasTab).length <= SHORT_MENU) return ROUTES.filter(hasTab).map(tab);
  return Object.entries(GROUPS).map(([name, routes]) => {
    const listed = routes.filter(hasTab);
    if (!listed.length) return undefined;
    if (routes.includes(current) || listed.length === 1) return h("div", listed.map(tab));
    return h("div", h("a.group", { href: link(listed[0].path) }, name));
  });
}
