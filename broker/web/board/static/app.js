// The board's life: ask who we are, follow the broker until the stream ends, and start again.

import { Refused, call, get, setCsrfToken } from "./common/api.js";
import { setDrill, setPhase, setTrouble } from "./shell/banner.js";
import { now, setClock, tick, timeOfDay } from "./common/clock.js";
import { follow } from "./shell/stream.js";
import { logIn } from "./shell/login.js";
import { Stage } from "./shell/router.js";
import { followTheme } from "./shell/theme.js";

const RETRY = 1000;
const byId = (id) => document.getElementById(id);
let stage;
let connection;

async function connect() {
  connection = new AbortController();
  const { csrf_token, ...session } = await get("board/session", {}, connection.signal);
  setCsrfToken(csrf_token);
  if (JSON.stringify(session) !== JSON.stringify(stage?.session)) enter(session);
  let seen;
  await follow((pulse) => {
    setClock(pulse.now);
    setTrouble("store", pulse.store_failing);
    stage.pulse(pulse.changes !== seen);
    seen = pulse.changes;
  }, connection.signal);
}

function enter(session) {
  stage?.close();
  stage = session && new Stage(session, () => connection.abort());
  byId("view").replaceChildren();
  byId("organization").textContent = session?.organization ?? "";
  byId("logout").hidden = !session?.client;
  byId("logout").textContent = `Log out ${session?.client ?? ""}`;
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
    try {
      await connect();
    } catch (error) {
      if (error instanceof Refused && [401, 403].includes(error.status)) {
        enter(undefined);
        await logIn(byId("view"));
        continue;
      }
    }
    stage?.disconnect();
    if (connection.signal.aborted) {
      setPhase("Connecting");
    } else {
      setTrouble("lost", true);
      await new Promise((resolve) => setTimeout(resolve, RETRY * (0.5 + Math.random())));
    }
  }
}

async function logOut() {
  try {
    await call("DELETE", "board/session");
    connection.abort();
  } catch {
    alert("Not logged out: the broker cannot be reached.");
  }
}

addEventListener("hashchange", () => stage?.show());
document.addEventListener("visibilitychange", () => document.hidden && connection?.abort());
byId("skip").addEventListener("click", () => byId("view").focus());
byId("logout").addEventListener("click", logOut);
setInterval(() => {
  byId("clock").textContent = timeOfDay(now());
  tick();
}, 1000);
followTheme();
run();
