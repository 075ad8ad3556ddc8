// The last status that the board showed, kept in the browser for when the broker is down.
// worker.js keeps the page's own files, so that this can also be read after a reload.

import { now } from "../common/clock.js";

const KEY = "have-broker-last-known";
const KEPT_MS = 7 * 86_400_000;

/** @type {{ session: Session, view?: BoardView } | undefined} */
let kept = read();
/** @type {Promise<unknown> | undefined} */
let worker;

function read() {
  try {
    const saved = JSON.parse(localStorage.getItem(KEY) ?? "null");
    if (saved && now() - saved.view.at < KEPT_MS) return saved;
    localStorage.removeItem(KEY);
  } catch {} // A kiosk may forbid storage. The status then lasts until the page is reloaded.
}

export const lastSession = () => kept?.session;
export const lastView = () => kept?.view;

/**
 * What was kept for another login is dropped. With no session, nothing more is kept.
 * @param {Session | undefined} session
 */
export function keepFor(session) {
  if (session && JSON.stringify(session) === JSON.stringify(kept?.session)) return;
  kept = session && { session };
  try {
    localStorage.removeItem(KEY);
  } catch {}
}

/** @param {BoardView} view */
export function keep(view) {
  if (!kept) return;
  kept.view = view;
  setTimeout(save); // Writing takes a while, and the screen comes first.
}

function save() {
  if (!kept?.view) return;
  try {
    localStorage.removeItem(KEY); // If the new one does not fit, no older one may stand in for it.
    localStorage.setItem(KEY, JSON.stringify(kept));
  } catch {}
}

/** A browser allows a worker only under HTTPS or on its own machine. */
export function keepFiles() {
  worker ??= navigator.serviceWorker?.register("board/worker.js", { scope: "./" }).catch(() => {});
}
