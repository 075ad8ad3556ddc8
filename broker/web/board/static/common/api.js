// Requests to the broker. Paths are relative, so the board also works under a proxy's prefix.

const PATIENCE = 10_000;

let csrfToken = "";

export class Refused extends Error {
  constructor(status, reason, answer = {}) {
    super(reason);
    this.status = status;
    this.answer = answer;
  }
}

export function setCsrfToken(token) {
  csrfToken = token;
}

/** An empty value is kept, as `county=` asks for the facilities with no county. A list repeats. */
export function url(path, query = {}) {
  const given = Object.entries(query)
    .flatMap(([name, values]) => [values].flat().map((value) => [name, value]))
    .filter(([, value]) => value !== undefined);
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

export async function call(method, path, { signal, headers, body, patience = PATIENCE } = {}) {
  const signals = [AbortSignal.timeout(patience), signal].filter(Boolean);
  if (method !== "GET") headers = { ...headers, "X-CSRF-Token": csrfToken };
  const response = await fetch(path, { method, headers, body, signal: AbortSignal.any(signals) });
  if (!response.ok) {
    const answer = await response.json().catch(() => ({}));
    throw new Refused(response.status, answer.error ?? `the answer was ${response.status}`, answer);
  }
  return response.status === 204 ? null : response.json();
}

export const get = (path, query, signal) => call("GET", url(path, query), { signal });

export const send = (method, path, value = {}) =>
  call(method, path, {
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(value),
  });

export const facilityPath = (id) => `api/facilities/${encodeURIComponent(id)}`;
