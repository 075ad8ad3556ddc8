// For admins: subscriptions and feeds, with their health, and logins.

import { link } from "../common/address.js";
import { call, get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { age, duration, shortDateAndTime } from "../common/clock.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { codeAsWords, number } from "../common/words.js";

/** @typedef {Answer<"GET", "api/subscriptions">[number]} Subscription */
/** @typedef {Answer<"GET", "api/feeds">[number]} Feed */
/** @typedef {Answer<"GET", "api/logins">[number]} Login */

const SHOWN = 200;
/** @type {Partial<Record<Subscription["state"] | Feed["state"], Tone>>} */
const TONES = {
  attached: "good",
  ok: "good",
  detached: "warn",
  unreachable: "bad",
  suspended: "bad",
  failing: "bad",
};
const SUBSCRIPTIONS = [
  "Subscriber",
  "State",
  "Behind by",
  "Last delivery",
  "Last error",
  "Actions",
];
const FEEDS = ["Feed", "State", "Reports", "Last success", "Last error"];
const LOGINS = ["Client", "May", "Began", "Expires", "Actions"];

/** @param {keyof typeof TONES} word */
const state = (word) => badge(TONES[word] ?? "unknown", word === "ok" ? "OK" : codeAsWords(word));
/** @param {string | null} moment */
const when = (moment) => (moment ? age(moment) : h("span.none", "Never"));
/** @param {Subscription | Feed} source */
const lastError = ({ last_error, last_error_at }) =>
  last_error
    ? [last_error, last_error_at && h("small.note", age(last_error_at))]
    : h("span.none", "–");

/** @type {PageFactory} */
export default function connectionsPage(session, refresh) {
  const node = h("div");

  /** @param {Subscription} subscription */
  async function cancel({ id, tag, application }) {
    if (!confirm(`Cancel ${tag} of ${application}? It will get no more updates, and is not told.`))
      return;
    await call("DELETE", "api/subscriptions/{id}", { id }).catch((error) =>
      alert(`Not cancelled: ${error.message}`),
    );
    refresh();
  }

  /** @param {Login} login */
  async function end({ id, client }) {
    if (!confirm(`End this login of ${client}?`)) return;
    await call("DELETE", "api/logins/{id}", { id }).catch((error) =>
      alert(`Not ended: ${error.message}`),
    );
    refresh();
  }

  /** @param {Login} each */
  const login = (each) => ({
    key: each.id,
    cells: [
      [h("b", each.client), notes(each.address)],
      each.may_write ? "Write" : "Only read",
      age(each.started),
      shortDateAndTime(each.expires),
      h("button", { type: "button", onclick: () => end(each) }, "End"),
    ],
  });

  /** @param {Subscription} each */
  const subscription = (each) => ({
    key: each.id,
    cells: [
      [
        h("b", each.client || each.application),
        notes(`${each.application} · ${each.tag}`, each.endpoint),
      ],
      state(each.state),
      each.lag_seconds ? duration(each.lag_seconds) : "Nothing",
      when(each.last_delivery),
      lastError(each),
      h(
        "span.choices",
        h("a.button", { href: link("messages", { subscription: each.id }) }, "Messages"),
        h("button", { type: "button", onclick: () => cancel(each) }, "Cancel"),
      ),
    ],
  });

  return {
    node,
    reloadsOnHeartbeat: true,
    async load(_, signal) {
      const [subscriptions, feeds, logins] = await Promise.all([
        get("api/subscriptions", {}, signal),
        session.bounded ? null : get("api/feeds", {}, signal),
        session.bounded ? null : get("api/logins", {}, signal),
      ]);
      /** @param {Subscription} each */
      const severity = (each) =>
        Number(each.state !== "attached") + Number(Boolean(each.last_error));
      const rows = subscriptions
        .sort((a, b) => severity(b) - severity(a))
        .slice(0, SHOWN)
        .map(subscription);
      patch(
        node,
        h("div.bar", h("h1", "Connections")),
        panel(
          `Subscriptions (${number(subscriptions.length)})`,
          rows.length
            ? table("subscriptions", SUBSCRIPTIONS, rows)
            : empty("Nobody is subscribed."),
          subscriptions.length > SHOWN &&
            h("footer", `The first ${SHOWN} are shown, those in trouble first.`),
        ),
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
      );
    },
  };
}

/** @param {Feed} each */
const feed = (each) => ({
  key: each.name,
  cells: [
    [h("b", each.name), notes(`${each.type} · ${each.source}`)],
    state(each.state),
    number(each.reports),
    when(each.last_success),
    lastError(each),
  ],
});
