// Requests to the broker. Paths are relative, so the board also works under a proxy's prefix.

const PATIENCE = 10_000;

export class Refused extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

/** An empty value is kept, as `county=` asks for the facilities with no county. */
export function url(path, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined);
  return given.length ? `${path}?${new URLSearchParams(given)}` : path;
}

export async function call(method, path, { signal, headers } = {}) {
  const signals = [AbortSignal.timeout(PATIENCE), signal].filter(Boolean);
  const response = await fetch(path, { method, headers, signal: AbortSignal.any(signals) });
  if (!response.ok) {
    const answer = await response.json().catch(() => ({}));
    throw new Refused(response.status, answer.error ?? `the answer was ${response.status}`);
  }
  return response.status === 204 ? null : response.json();
}

export const get = (path, query, signal) => call("GET", url(path, query), { signal });

export const facilityPath = (id) => `api/facilities/${encodeURIComponent(id)}`;
