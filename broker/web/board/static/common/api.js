// Requests to the broker. Paths are relative, so the board also works under a proxy's prefix.
// A path is written as in the OpenAPI document, which is how `tsc` knows its answer.

const TIMEOUT_MS = 10_000;

let csrfToken = "";

/** Which login this is. It changes when another person logs in. */
export const currentLogin = () => csrfToken;

/** The broker answered with an error status. `answer` is the JSON that came with it. */
export class HttpError extends Error {
  /**
   * @param {number} status
   * @param {string} reason
   * @param {object} answer
   * @param {boolean} isReplayed The broker had handled this request before.
   */
  constructor(status, reason, answer = {}, isReplayed = false) {
    super(reason);
    this.status = status;
    this.answer = answer;
    this.isReplayed = isReplayed;
  }
}

/** @param {string} token */
export function setCsrfToken(token) {
  csrfToken = token;
}

/**
 * Puts parameters in the path's `{placeholders}`, and the rest in the query, where a list repeats.
 * An empty value is kept, because `county=` asks for the facilities with no county.
 * @type {(path: string, params?: Query) => string}
 */
export function url(path, params = {}) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(params)) {
    if (value === undefined) continue;
    if (path.includes(`{${name}}`)) {
      path = path.replace(`{${name}}`, encodeURIComponent(String(value)));
    } else {
      for (const each of [value].flat()) query.append(name, String(each));
    }
  }
  return String(query) ? `${path}?${query}` : path;
}

/**
 * @template {Method} M
 * @template {ApiPath<M>} P
 * @param {M} method
 * @param {P} path
 * @param {ApiParams<M, P>} [params]
 * @param {{ signal?: AbortSignal, headers?: object, body?: BodyInit, timeout?: number }} options
 * @returns {Promise<Answer<M, P>>}
 */
export async function call(method, path, params, options = {}) {
  const signals = [AbortSignal.timeout(options.timeout ?? TIMEOUT_MS)];
  if (options.signal) signals.push(options.signal);
  const response = await fetch(url(path, params), {
    method,
    headers: { ...options.headers, ...(method !== "GET" && { "X-CSRF-Token": csrfToken }) },
    body: options.body,
    signal: AbortSignal.any(signals),
  });
  if (!response.ok) {
    const answer = await response.json().catch(() => ({}));
    const reason = answer.error ?? `the answer was ${response.status}`;
    throw new HttpError(
      response.status,
      reason,
      answer,
      response.headers.has("Idempotent-Replayed"),
    );
  }
  return response.status === 204 ? /** @type {Answer<M, P>} */ (null) : response.json();
}

/**
 * @template {ApiPath<"GET">} P
 * @param {P} path
 * @param {ApiParams<"GET", P>} params
 * @param {AbortSignal} [signal]
 */
export const get = (path, params, signal) => call("GET", path, params, { signal });

/**
 * @template {Method} M
 * @template {ApiPath<M>} P
 * @param {M} method
 * @param {P} path
 * @param {ApiParams<M, P>} params
 * @param {object} body
 */
export const send = (method, path, params, body = {}) =>
  call(method, path, params, {
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });
