// The address holds all that a page shows, so that any page can be bookmarked or put on a wall.

import { url } from "./api.js";

/** @type {() => { path: string, params: Params }} */
export function currentAddress() {
  const [, path = "", query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/) ?? [];
  return { path, params: Object.fromEntries(new URLSearchParams(query)) };
}

/** @type {(path: string, params?: Query) => string} */
export const link = (path, params) => url(`#/${path}`, params);

/** @param {string} id */
export const facilityLink = (id) => link("facility", { id });

/**
 * Changes some parameters of this page, without a step in the browser's history.
 * @param {Query} changes
 */
export function setParams(changes) {
  const { path, params } = currentAddress();
  location.replace(link(path, { ...params, ...changes }));
}
