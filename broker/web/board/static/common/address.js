// The address holds all that a page shows, so that any page can be bookmarked or put on a wall.

import { url } from "./api.js";

export function current() {
  const [, path, query] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  return { path, params: Object.fromEntries(new URLSearchParams(query)) };
}

export const link = (path, params) => url(`#/${path}`, params);

export const facilityLink = (id) => link("facility", { id });

/** Changes some parameters of this page, without a step in the browser's history. */
export function amend(changes) {
  const { path, params } = current();
  location.replace(link(path, { ...params, ...changes }));
}
