// The board's main loop: fetch the session, follow the event stream until it ends, and start again.

import { HttpError, call, currentLogin, get, setCsrfToken } from "./common/api.js";
import { now, setClock, timeOfDay, updateAges } from "./common/clock.js";
import { byId } from "./common/dom.js";
import { setServiceNames } from "./common/words.js";
import { guardUndeliveredWrites, ignoreDoubleTaps } from "./common/write.js";
import { setDrill, setPhase, setProblem } from "./shell/banner.js";
import { keepFor, lastSession } from "./shell/last_known.js";
import { isLoginAddress, logIn } from "./shell/login.js";
import { Router } from "./shell/router.js";
import { followEvents } from "./shell/stream.js";
import { followTheme } from "./shell/theme.js";
import { forgetRegistry } from "./status/unreported.js";
import { keepViewCurrent } from "./status/view.js";

const RETRY_MS = 1000;
/** @type {Router | undefined} */
let router;
let connection = new AbortController();
const logouts = new BroadcastChannel("have-broker-logout");

async function connect() {
  const { csrf_token, ...session } = await get("board/session", {}, connection.signal);
  // Someone may have logged out and in from another tab, and unsaved edits must not pass to them.
  const isNewLogin = csrf_token !== currentLogin();
  setCsrfToken(csrf_token);
  if (isNewLogin || JSON.stringify(session) !== JSON.stringify(router?.session))
    startSession(session);
  /** @type {number | undefined} */
  let changesSeen;
  await followEvents((heartbeat) => {
    setClock(heartbeat.now);
    setProblem("store", heartbeat.store_failing);
    router?.onHeartbeat(heartbeat.changes !== changesSeen);
    changesSeen = heartbeat.changes;
    keepViewCurrent(connection.signal);
  }, connection.signal);
}

async function connectIfLoggedIn() {
  try {
    await connect();
    return true;
  } catch (error) {
    if (error instanceof HttpError && [401, 403].includes(error.status)) return false;
    throw error;
  }
}

/** @param {Session | undefined} session */
function startSession(session) {
  router?.close();
  keepFor(session);
  forgetRegistry();
  setServiceNames(session?.service_names ?? {});
  router = session && new Router(session, () => connection.abort());
  byId("view").replaceChildren();
  byId("organization").textContent = session?.organization ?? "";
  byId("login").hidden = !session?.has_people || Boolean(session.client);
  byId("logout").hidden = !session?.client;
  byId("who").textContent = session?.person || session?.client || "";
  setDrill(Boolean(session?.drill));
  setPhase(session ? "Connecting" : "Logged out");
}

async function run() {
  for (;;) {
    // A browser allows a host six connections, so a tab that nobody sees gives up its stream.
    while (document.hidden) {
      await new Promise((resolve) =>
        document.addEventListener("visibilitychange", resolve, { once: true }),
      );
    }
    connection = new AbortController();
    try {
      if (isLoginAddress() || !(await connectIfLoggedIn())) {
        startSession(undefined);
        await logIn(byId("view"));
        continue;
      }
    } catch {
      // The broker did not answer, which the banner is about to say.
    }
    router?.disconnect();
    if (connection.signal.aborted) {
      setPhase("Connecting");
    } else {
      if (!router && lastSession()) startSession(lastSession());
      setProblem("lost", true);
      router?.lose();
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS * (0.5 + Math.random())));
    }
  }
}

async function logOut() {
  try {
    await call("DELETE", "board/session");
  } catch {
    alert("Not logged out: the broker cannot be reached. The last known status has been removed.");
  }
  logouts.postMessage("logout");
  forgetLogin();
}

function forgetLogin() {
  startSession(undefined);
  connection.abort();
}

logouts.onmessage = () => router && forgetLogin();
addEventListener("hashchange", () => (isLoginAddress() ? connection.abort() : router?.show()));
document.addEventListener("visibilitychange", () => document.hidden && connection.abort());
byId("skip").addEventListener("click", () => byId("view").focus());
byId("logout").addEventListener("click", logOut);
setInterval(() => {
  byId("clock").textContent = timeOfDay(now());
  updateAges();
}, 1000);
followTheme();
ignoreDoubleTaps();
guardUndeliveredWrites();
run();
