// For admins: subscriptions and feeds, with their health, and logins.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { age, duration, shortDateAndTime } from "../common/clock.js";
import { empty, h, panel, table } from "../common/dom.js";
import { number } from "../common/words.js";
import { AdminPage, SHOWN, ageOrNever } from "./page.js";

/** @import { Send } from "../common/write.js" */
/** @typedef {Answer<"GET", "api/subscriptions">[number]} Subscription */
/** @typedef {Answer<"GET", "api/feeds">[number]} Feed */
/** @typedef {Answer<"GET", "api/logins">[number]} Login */

// A healthy subscriber takes a change in well under a second.
const BEHIND_AFTER_SECONDS = 5;
/** @type {Record<Subscription["state"] | Feed["state"], [Tone, string]>} */
const STATES = {
  attached: ["good", "Attached"],
  detached: ["warn", "Detached"],
  unreachable: ["bad", "Unreachable"],
  deferred: ["unknown", "Deferred"],
  suspended: ["bad", "Suspended"],
  ok: ["good", "OK"],
  failing: ["bad", "Failing"],
  starting: ["unknown", "Starting"],
  standby: ["unknown", "Standby"],
};
const SUBSCRIPTIONS = [
  "Subscriber",
  "State",
  "Behind by",
  "Last delivery",
  "Last error",
  "Actions",
];
const FEEDS = ["Feed", "State", "Reports", "Last success", "Last error", "Actions"];
const LOGINS = ["Who", "May", "Began", "Expires", "Actions"];

/**
 * An open connection is not enough: the peer must also be taking what it is sent.
 * @type {(subscription: Subscription) => [Tone, string]}
 */
export function healthOf({ state, lag_seconds, last_delivery, last_error_at }) {
  if (state !== "attached") return STATES[state];
  const hasErred = last_error_at && !(Date.parse(last_delivery ?? "") >= Date.parse(last_error_at));
  if (lag_seconds >= BEHIND_AFTER_SECONDS) return ["bad", hasErred ? "Refusing" : "Not reading"];
  return hasErred ? ["warn", "Last push failed"] : STATES.attached;
}

/** @param {Subscription | Feed} source */
const lastError = ({ last_error, last_error_at }) =>
  last_error
    ? [last_error, last_error_at && h("small.note", age(last_error_at))]
    : h("span.none", "–");

/** @type {PageFactory} */
export default function connectionsPage(session) {
  const page = new AdminPage(session, {
    fetch: (_, signal) =>
      Promise.all([
        get("api/subscriptions", {}, signal),
        session.bounded ? null : get("api/feeds", {}, signal),
        session.bounded ? null : get("api/logins", {}, signal),
      ]),
    draw: (data) => draw(...data),
  });
  const { writes } = page;

  /**
   * A button that takes its own row away. `doneAt` is the notice under that table.
   * @param {{ key: string, words: string, question: string, done: string, doneAt: string }} about
   * @param {(send: Send) => Promise<unknown>} work
   */
  function ending({ key, words, question, done, doneAt }, work) {
    /** @param {Send} send */
    async function andReload(send) {
      await work(send);
      await page.reload();
      return done;
    }
    const onClick = () =>
      !writes.isPending(key) && confirm(question) && writes.run(key, "Not done", andReload, doneAt);
    return writes.button(key, words, onClick);
  }

  /** @param {Subscription} each */
  function subscription(each) {
    const { id, tag, application } = each;
    const cancel = {
      key: id,
      words: "Cancel",
      question: `Cancel ${tag} of ${application}? It gets no more updates until it subscribes again.`,
      done: `${tag} of ${application} is cancelled.`,
      doneAt: "subscriptions",
    };
    const about = each.is_webhook ? "Webhook, set in the configuration" : `${application} · ${tag}`;
    return {
      key: id,
      cells: [
        [h("b", each.client || application), notes(about, each.endpoint)],
        badge(...healthOf(each)),
        each.lag_seconds ? duration(each.lag_seconds) : "Nothing",
        ageOrNever(each.last_delivery),
        lastError(each),
        [
          h(
            "span.choices",
            h("a.button", { href: link("messages", { subscription: id }) }, "Messages"),
            !each.is_webhook &&
              ending(cancel, (send) => send("DELETE", "api/subscriptions/{id}", { id })),
          ),
          writes.notice(id),
        ],
      ],
    };
  }

  /** @param {Feed} each */
  function feed(each) {
    const { name, type, state } = each;
    const retry = () =>
      writes.run(`retry ${name}`, "Not tried", async (send) => {
        await send("POST", "api/feeds/{name}/retry", { name });
        await page.reload();
        return "Asked to try. Its state shows how that goes.";
      });
    const isFolder = type === "folder";
    return {
      key: name,
      cells: [
        [h("b", name), notes(`${type} · ${each.source}`)],
        badge(...STATES[state ?? "standby"]),
        number(each.reports ?? 0),
        ageOrNever(each.last_success),
        lastError(each),
        [
          h(
            "span.choices",
            h("a.button", { href: link("messages", { client: name }) }, "Messages"),
            !isFolder && writes.button(`retry ${name}`, "Try now", retry),
          ),
          isFolder && state === "failing" && notes("To try a file again, move it out of failed/."),
          writes.notice(`retry ${name}`),
        ],
      ],
    };
  }

  /** @param {Login} each */
  function login({ id, client, address, may_write, started, expires }) {
    const question = `End this login of ${client}?`;
    const end = { key: id, words: "End", question, done: "The login is ended.", doneAt: "logins" };
    return {
      key: id,
      cells: [
        [h("b", client), notes(address)],
        may_write ? "Write" : "Only read",
        age(started),
        shortDateAndTime(expires),
        [ending(end, (send) => send("DELETE", "api/logins/{id}", { id })), writes.notice(id)],
      ],
    };
  }

  /** @type {(subscriptions: Subscription[], feeds: Feed[] | null, logins: Login[] | null) => Content} */
  function draw(subscriptions, feeds, logins) {
    /** @param {Subscription} each */
    const severity = (each) => ["good", "unknown", "warn", "bad"].indexOf(healthOf(each)[0]);
    const rows = subscriptions
      .toSorted((a, b) => severity(b) - severity(a))
      .slice(0, SHOWN)
      .map(subscription);
    return [
      h("div.bar", h("h1", "Connections")),
      panel(
        `Subscriptions (${number(subscriptions.length)})`,
        rows.length ? table("subscriptions", SUBSCRIPTIONS, rows) : empty("Nobody is subscribed."),
        subscriptions.length > SHOWN &&
          h("footer", `The first ${SHOWN} are shown, those in trouble first.`),
      ),
      writes.notice("subscriptions"),
      feeds &&
        panel(
          "Feeds",
          feeds.length ? table("feeds", FEEDS, feeds.map(feed)) : empty("No feed is configured."),
        ),
      logins &&
        logins.length > 0 &&
        panel(
          `Logins (${number(logins.length)})`,
          table("logins", LOGINS, logins.slice(0, SHOWN).map(login)),
          logins.length > SHOWN && h("footer", `The newest ${SHOWN} are shown.`),
        ),
      writes.notice("logins"),
    ];
  }
  return page;
}
