// For admins: subscriptions and feeds, with their health, and logins.

import { call, get } from "../common/api.js";
import { badge, notes } from "../common/badges.js";
import { age, brief, duration } from "../common/clock.js";
import { empty, h, panel, patch, table } from "../common/dom.js";
import { link } from "../common/address.js";
import { number, spelt } from "../common/words.js";

const SHOWN = 200;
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

const state = (word) => badge(TONES[word] ?? "unknown", word === "ok" ? "OK" : spelt(word));
const when = (moment) => (moment ? age(moment) : h("span.none", "Never"));
const lastError = ({ last_error, last_error_at }) =>
  last_error
    ? [last_error, last_error_at && h("small.note", age(last_error_at))]
    : h("span.none", "–");

export default function connections(session, refresh) {
  const node = h("div");

  async function cancel({ id, tag, application }) {
    if (!confirm(`Cancel ${tag} of ${application}? It will get no more updates, and is not told.`))
      return;
    await call("DELETE", `api/subscriptions/${id}`).catch((error) =>
      alert(`Not cancelled: ${error.message}`),
    );
    refresh();
  }

  async function end({ id, client }) {
    if (!confirm(`End this login of ${client}?`)) return;
    await call("DELETE", `api/logins/${id}`).catch((error) => alert(`Not ended: ${error.message}`));
    refresh();
  }

  const login = (each) => ({
    key: each.id,
    cells: [
      [h("b", each.client), notes(each.address)],
      each.may_write ? "Write" : "Only read",
      age(each.started),
      brief(each.expires),
      h("button", { type: "button", onclick: () => end(each) }, "End"),
    ],
  });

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
    polls: true,
    async load(_, signal) {
      const [subscriptions, feeds, logins] = await Promise.all([
        get("api/subscriptions", {}, signal),
        session.bounded ? null : get("api/feeds", {}, signal),
        session.bounded ? null : get("api/logins", {}, signal),
      ]);
      const trouble = (each) => (each.state !== "attached") + Boolean(each.last_error);
      const rows = subscriptions
        .sort((a, b) => trouble(b) - trouble(a))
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
        logins?.length > 0 &&
          panel(
            `Logins (${number(logins.length)})`,
            table("logins", LOGINS, logins.slice(0, SHOWN).map(login)),
            logins.length > SHOWN && h("footer", `The newest ${SHOWN} are shown.`),
          ),
      );
    },
  };
}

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
