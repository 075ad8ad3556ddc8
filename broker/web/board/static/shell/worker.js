// A service worker that gives the board's own files when the broker cannot. It holds no data.
// pages.py sets `self.release` before this text, so a new release installs a new worker.

const PATIENCE_MS = 5000;
const HOME = self.registration.scope;
// Several brokers may share one host, each below its own path.
const CACHE = `${HOME} ${self.release.version}`;
const pagesFromCache = new Set();

self.addEventListener("install", (event) => {
  const addresses = self.release.files.map((name) => new URL(name, HOME));
  event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll([HOME, ...addresses])));
  self.skipWaiting();
});

self.addEventListener("activate", (event) => event.waitUntil(dropOlderReleases()));

self.addEventListener("fetch", (event) => {
  const { mode, url } = event.request;
  if (mode === "navigate" && url.split(/[?#]/)[0] === HOME) {
    event.respondWith(page(event));
  } else if (pagesFromCache.has(event.clientId) && url.startsWith(`${HOME}board/static/`)) {
    event.respondWith(cached(url).then((found) => found ?? fetch(event.request)));
  }
});

const cached = (url) => caches.match(url, { cacheName: CACHE, ignoreVary: true });

async function dropOlderReleases() {
  for (const name of await caches.keys()) {
    if (name.startsWith(`${HOME} `) && name !== CACHE) await caches.delete(name);
  }
}

/** The broker is always asked first. A proxy answers with a 5xx while the broker is down. */
async function page(event) {
  const asked = fetch(event.request).catch(() => Response.error());
  const silence = new Promise((resolve) => setTimeout(resolve, PATIENCE_MS, Response.error()));
  const answer = await Promise.race([asked, silence]);
  if (answer.type !== "error" && answer.status < 500) return answer;
  pagesFromCache.add(event.resultingClientId);
  return (await cached(HOME)) ?? asked;
}
