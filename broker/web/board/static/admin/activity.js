// A hospital's people and systems, what each last sent, and why the hospital may be quiet.

import { link } from "../common/address.js";
import { badge, notes } from "../common/badges.js";
import { age } from "../common/clock.js";
import { empty, h, table } from "../common/dom.js";
import { plainWords } from "../common/write.js";
import { jobInWords, rolesInWords } from "./access.js";
import { eventInWords } from "./event_words.js";
import { ageOrNever } from "./page.js";
import { stateBadge } from "./people_page.js";

/** @typedef {Answer<"GET", "board/hospital">} Activity */
/** @typedef {Activity["senders"][number]} Sender */

const HEADINGS = ["Who", "State", "Last sent", "Last refused", "Last seen"];
const MOST_REASONS = 5;

/** @param {string | null | undefined} moment */
const timeOf = (moment) => (moment ? Date.parse(moment) : 0);
/** @param {MessageSummary} message */
const isLogin = ({ type }) => /^\w+ \/board\/(sign-in|password|sso)/.test(type);
/** @param {Sender} sender */
const lastSent = ({ last_message, last_event }) =>
  Math.max(timeOf(last_message?.at), timeOf(last_event?.at));
/** @param {Sender} sender */
const reports = ({ kind, roles = [] }) =>
  kind === "feed" || roles.includes("publish") || roles.includes("coordinate");

/**
 * Whether nothing has gone well since its last refusal.
 * @param {Sender} sender
 */
export function isStillRefused(sender) {
  const { last_refusal: refusal, last_used } = sender;
  if (!refusal) return false;
  return timeOf(refusal.at) >= Math.max(lastSent(sender), isLogin(refusal) ? timeOf(last_used) : 0);
}

/** @param {MessageSummary} refusal */
function refusalInWords(refusal) {
  const reason = plainWords(refusal.reason).slice(0, 300);
  if (isLogin(refusal)) return `Could not log in: ${reason}`;
  return refusal.client ? `Refused: ${reason}` : `Refused from its address: ${reason}`;
}

/**
 * What may be keeping its reports away.
 * @param {Activity} activity
 */
export function findings({ hospital, entry, senders }) {
  if (hospital.state === "retired" || hospital.state === "merged") return undefined;
  /** @type {Content[]} */
  const found = [];
  for (const sender of senders) {
    const { feed, last_refusal: refusal } = sender;
    if (feed?.state === "failing") {
      found.push([h("b", sender.name), ` is failing: ${feed.last_error}`]);
    } else if (refusal && isStillRefused(sender)) {
      const who = h("b", sender.person || sender.name);
      found.push([who, ", ", age(refusal.at), `. ${refusalInWords(refusal)}.`]);
    }
  }
  const reporters = senders.filter(reports);
  if (!reporters.length) {
    found.unshift("It has nobody of its own to report. Invite a person, or add a system.");
  } else if (reporters.every(({ state = "active" }) => state !== "active")) {
    found.unshift("None of its people can report: each is disabled, expired or yet to join.");
  }
  if (hospital.state === "overdue" && !found.length) {
    const call = entry.phone ? `Call it on ${entry.phone}.` : "Call it.";
    found.push(`No refusal is on record: its reports have stopped arriving. ${call}`);
  }
  if (!found.length) return undefined;
  const items = found.slice(0, MOST_REASONS).map((each) => h("li", each));
  if (found.length > MOST_REASONS) items.push(h("li", "The table has more."));
  return h("ul.notice.warn.reasons", items);
}

/** @type {(activity: Activity, session: Session) => Content} */
export function sendersTable({ senders }, session) {
  /** @param {Sender} sender */
  const rank = (sender) =>
    isStillRefused(sender) || sender.feed?.state === "failing" ? Infinity : lastSent(sender);
  const rows = senders
    .toSorted((a, b) => rank(b) - rank(a) || (a.person || a.name).localeCompare(b.person || b.name))
    .map((sender) => row(sender, session));
  return rows.length ? table("senders", HEADINGS, rows) : empty("Nobody yet.");
}

/** @type {(sender: Sender, session: Session) => TableRow} */
function row(sender, session) {
  const { name, kind, roles = [], last_message, last_event, last_refusal } = sender;
  /** @type {(message: MessageSummary, words: string) => Content} */
  const recorded = ({ id, at }, words) => [
    age(at),
    h("small.note", session.bounded ? words : h("a", { href: link("message", { id }) }, words)),
  ];
  /** @type {Content} */
  let sent = h("span.none", "Nothing on record");
  if (last_message) sent = recorded(last_message, messageInWords(last_message));
  if (last_event && (kind === "person" || !last_message)) {
    const isNewer = timeOf(last_event.at) > timeOf(last_message?.at) - 2000;
    if (isNewer) sent = [age(last_event.at), notes(eventInWords(last_event))];
  }
  const [href, what] = {
    person: [link("person", { id: sender.id }), jobInWords(roles)],
    system: [link("system", { name }), `System: ${rolesInWords(roles)}`],
    feed: [link("connections"), "Feed"],
  }[kind];
  const seen = sender.last_used ?? sender.feed?.last_success ?? last_message?.at;
  return {
    key: `${kind} ${name}`,
    cells: [
      [
        h("a.name", { href }, sender.person || name),
        notes(what, !sender.is_own && "Acts for other hospitals too"),
      ],
      state(sender),
      sent,
      last_refusal ? recorded(last_refusal, refusalInWords(last_refusal)) : h("span.none", "–"),
      ageOrNever(seen),
    ],
  };
}

/** @param {MessageSummary} message */
function messageInWords({ type }) {
  if (type.startsWith("PATCH ")) return "An update";
  return /^(POST|PUT) | feed$/.test(type) || !type ? "A report" : type;
}

/** @param {Sender} sender */
function state(sender) {
  const { state = "active", feed } = sender;
  if (state !== "active") return stateBadge({ state });
  if (feed?.state === "failing") return badge("bad", "Failing");
  return isStillRefused(sender) ? badge("bad", "Refused") : badge("good", "Active");
}
