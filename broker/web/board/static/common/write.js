// The one way in which a page writes. A second tap, a lost reply or a slow link never does a
// second thing, and the outcome appears beside the control that was used.
//
//   const writes = new Writes(draw);
//   const close = () =>
//     writes.run("close", "Not closed", async (send) => {
//       await send("POST", "api/requests/{id}/close", { id });
//       return "Closed.";
//     });
//   patch(node, writes.button("close", "Close", close), writes.notice("close"));

import { HttpError, call, currentLogin } from "./api.js";
import { shortTime } from "./clock.js";
import { h } from "./dom.js";

const DOUBLE_TAP_MS = 600;
// An old "Open" must not arrive long after its sender has given up and walked away.
const RETRY_FOR_MS = 30_000;
const REUSE_KEY_FOR_MS = 10 * 60_000;

/**
 * Sends an object as JSON, and a Blob as it is.
 * @typedef {<M extends Method, P extends ApiPath<M>>(
 *   method: M, path: P, params: ApiParams<M, P>, body?: object) => Promise<Answer<M, P>>} Send
 */

/** The broker may or may not have done it. */
export class NoReply extends Error {}

/**
 * What a write returns when it was made, but there is something that its sender must know.
 * @typedef {{ warn: Content }} Caveat
 */

let undelivered = 0;

/** `crypto.randomUUID` is missing on a page that is not served over HTTPS. */
export const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/**
 * Sends one write until the broker answers it. Throws HttpError for a refusal, or NoReply.
 * @template {Method} M
 * @template {ApiPath<M>} P
 * @param {M} method
 * @param {P} path
 * @param {ApiParams<M, P>} params
 * @param {object | undefined} body
 * @param {{ key: string, retryFor?: number, onRetry?: () => void }} options
 */
export async function deliver(method, path, params, body, options) {
  const { key, retryFor = RETRY_FOR_MS, onRetry } = options;
  const [login, started] = [currentLogin(), Date.now()];
  const headers = { "Idempotency-Key": key };
  const json = { ...headers, "Content-Type": "application/json" };
  const request =
    body instanceof Blob
      ? { headers, body, timeout: 60_000 }
      : { headers: json, body: body && JSON.stringify(body) };
  // A write is never sent again in the name of the next person to log in.
  for (let pause = 250; login === currentLogin(); pause = Math.min(2 * pause, 3000)) {
    undelivered += 1;
    try {
      return await call(method, path, params, request);
    } catch (error) {
      if (error instanceof HttpError && error.status < 500) throw error;
      if (Date.now() - started > retryFor) break;
      onRetry?.();
      await new Promise((resolve) => setTimeout(resolve, pause));
    } finally {
      undelivered -= 1;
    }
  }
  throw new NoReply();
}

/** A page's writes, each under the name of its control. */
export class Writes {
  /** @type {Set<string>} */
  #pending = new Set();
  /** @type {Map<string, [Tone, Content]>} */
  #outcomes = new Map();
  /** The last write that got no reply. Asking for the same again uses its key. */
  #unanswered = { request: "", file: /** @type {unknown} */ (undefined), key: "", at: 0 };
  #redraw;

  /** @param {() => void} redraw */
  constructor(redraw) {
    this.#redraw = redraw;
  }

  /** Whether this write is under way, or without a name, any. */
  isPending(name = "") {
    return name ? this.#pending.has(name) : this.#pending.size > 0;
  }

  /**
   * @param {string} name
   * @param {string} failed How the words for a refusal begin, such as "Not saved".
   * @param {(send: Send) => Promise<Content | Caveat | void>} work Returns the words for success.
   *   It throws a RangeError to refuse in its own words.
   * @param {string} doneAt The notice that tells of success, if the control will be gone by then.
   */
  async run(name, failed, work, doneAt = name) {
    if (this.#pending.has(name)) return;
    const focused = document.activeElement;
    this.#pending.add(name);
    this.#outcomes.delete(name);
    this.#redraw();
    let at = doneAt;
    /** @type {[Tone, Content]} */
    let outcome;
    try {
      const words = (await work(this.#sender(name))) ?? "";
      outcome = isCaveat(words) ? ["warn", words.warn] : ["good", words];
    } catch (error) {
      [at, outcome] = [name, failure(failed, error)];
    }
    this.#pending.delete(name);
    this.#outcomes.delete(name);
    for (const [other, [tone]] of this.#outcomes) if (tone === "good") this.#outcomes.delete(other);
    this.#outcomes.set(at, outcome);
    this.#redraw();
    const notice = document.querySelector(`[data-notice="${CSS.escape(at)}"]`);
    if (!(notice instanceof HTMLElement)) return;
    const isFocusLost = !focused?.isConnected && document.activeElement === document.body;
    if (isFocusLost) notice.focus({ preventScroll: true });
    if (outcome[0] !== "good") notice.scrollIntoView({ block: "nearest" });
  }

  /**
   * It is never `disabled`, which would take the focus away. Without `onclick` it submits its form.
   * @type {(name: string, words: Content, onclick?: () => unknown, more?: Attributes) => HTMLElement}
   */
  button(name, words, onclick, more = {}) {
    const busy = this.#pending.has(name) && "true";
    const state = { "aria-busy": busy, "aria-disabled": busy, "data-write": name };
    const type = onclick ? "button" : "submit";
    return h("button", { type, onclick, "data-key": name, ...state, ...more }, words);
  }

  /**
   * Put it after its control, so that the control stays where it is when words appear.
   * @param {string} name
   */
  notice(name) {
    const [tone, words] = this.#outcomes.get(name) ?? [];
    return h(
      "div.outcome",
      { role: "status", tabindex: -1, "data-key": name, "data-notice": name },
      words && h(`p.notice.${tone}`, words),
    );
  }

  /** @param {string} name */
  hasNotice = (name) => this.#outcomes.has(name);

  /** Forgets one outcome, or without a name, all. */
  clear(name = "") {
    if (name) this.#outcomes.delete(name);
    else this.#outcomes.clear();
  }

  /** @type {(name: string) => Send} */
  #sender(name) {
    const onRetry = () => {
      this.#outcomes.set(name, ["warn", "No reply yet. Still trying…"]);
      this.#redraw();
    };
    return async (method, path, params, body) => {
      const request = JSON.stringify([method, path, params, body]);
      const file = body instanceof Blob && body;
      const last = this.#unanswered;
      const isSame = last.request === request && last.file === file;
      const key = isSame && Date.now() - last.at < REUSE_KEY_FOR_MS ? last.key : newKey();
      this.#unanswered = { ...last, request: "" };
      try {
        // `Send` has checked the route. To check it again, for every route, is too much for tsc.
        return await /** @type {Function} */ (deliver)(method, path, params, body, {
          key,
          onRetry,
        });
      } catch (error) {
        if (error instanceof NoReply) this.#unanswered = { request, file, key, at: Date.now() };
        throw error;
      }
    };
  }
}

/** @type {(words: Content | Caveat) => words is Caveat} */
const isCaveat = (words) => words?.constructor === Object;

/** @type {(failed: string, error: unknown) => [Tone, string]} */
export function failure(failed, error) {
  if (error instanceof HttpError && error.isReplayed && /answer was not kept/.test(error.message)) {
    return ["warn", "This was received, but its reply was lost. Check what the page shows now."];
  }
  if (error instanceof HttpError && error.status === 401) {
    return ["bad", `${failed}: log in again first.`];
  }
  if (error instanceof HttpError || error instanceof RangeError) {
    return ["bad", `${failed}: ${plainWords(error.message)}.`];
  }
  if (!(error instanceof NoReply)) console.warn(error);
  return [
    "bad",
    "No reply, so this may not have gone through. It is safe to try again. If it is urgent, phone.",
  ];
}

/**
 * One of the broker's refusals, with local times and without the names of settings and roles.
 * @param {string} words
 */
export const plainWords = (words) =>
  words
    .replace(/client .* does not have the .* role/, "your login is not allowed to do this")
    .replace(/this id already belongs to another sender.*/, "your login may not report for it")
    .replace(/start from `have-broker template`.*/, "start from the template")
    .replace(
      /the facility has changed since that revision.*/,
      "the values keep changing. Try again",
    )
    .replace(/\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)/g, (time) => shortTime(time))
    .replace(/ \([a-z_]+(\.[a-z_]+)+\)/g, "")
    .replace(/\.$/, "");

/**
 * Drops the second tap of a double tap on a write's button. By then the page may have changed, so
 * that the tap would land on another control, such as the next row's "End now".
 */
export function ignoreDoubleTaps() {
  /** @type {{ control: Element, at: number, x: number, y: number } | undefined} */
  let last;
  /** @param {MouseEvent} event */
  function onClick(event) {
    const { target, timeStamp: at, clientX: x, clientY: y } = event;
    const control = target instanceof Element && target.closest("[data-write]");
    if (last && at - last.at < DOUBLE_TAP_MS) {
      const isSameSpot = event.detail > 0 && Math.hypot(x - last.x, y - last.y) < 24;
      if (isSameSpot || control === last.control) {
        event.preventDefault();
        event.stopPropagation();
        return;
      }
    }
    last = control ? { control, at, x, y } : undefined;
  }
  addEventListener("click", onClick, { capture: true });
  addEventListener("input", () => (last = undefined), { capture: true });
}

/** Has the browser ask before it closes a tab whose write has not arrived. */
export function guardUndeliveredWrites() {
  addEventListener("beforeunload", (event) => undelivered && event.preventDefault());
}
