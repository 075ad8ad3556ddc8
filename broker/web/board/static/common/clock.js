// Times and ages, by the broker's clock.

import { h } from "./dom.js";

let skew = 0;

export const now = () => Date.now() + skew;

/** @param {string} brokerTime */
export function setClock(brokerTime) {
  skew = Date.parse(brokerTime) - Date.now();
}

/** @param {number} seconds */
export function duration(seconds) {
  const whole = Math.max(Math.floor(seconds), 0);
  if (whole < 60) return `${whole} s`;
  if (whole < 2 * 3600) return `${Math.floor(whole / 60)} min`;
  if (whole < 2 * 86400) return `${Math.floor(whole / 3600)} h`;
  return `${Math.floor(whole / 86400)} d`;
}

/** @type {(options: Intl.DateTimeFormatOptions) => (moment: string | number) => string} */
const format = (options) => {
  const formatter = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
  return (moment) => formatter.format(new Date(moment));
};
export const timeOfDay = format({ timeStyle: "medium" });
export const dateAndTime = format({ dateStyle: "medium", timeStyle: "long" });
export const shortDateAndTime = format({
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
});

export const hourAndMinute = format({ hour: "2-digit", minute: "2-digit" });

/**
 * The hour and minute, with the date unless that is today.
 * @param {string | number} moment
 */
export function shortTime(moment) {
  const isToday = new Date(moment).toDateString() === new Date(now()).toDateString();
  return isToday ? hourAndMinute(moment) : shortDateAndTime(moment);
}

/** @param {string} moment */
const since = (moment) => `${duration((now() - Date.parse(moment)) / 1000)} ago`;

/** @param {string} moment */
export const age = (moment) =>
  h("time.age", { datetime: moment, title: dateAndTime(moment) }, since(moment));

/** Rewrites every age on the page, so that ages keep growing while no data arrives. */
export function updateAges() {
  for (const node of document.querySelectorAll("time.age")) {
    if (!(node instanceof HTMLTimeElement)) continue;
    const text = since(node.dateTime);
    if (node.textContent !== text) node.textContent = text;
  }
}

/**
 * Turns ages into times of day, because an age on paper is wrong a minute later.
 * @param {HTMLElement} parent
 */
export function stopAges(parent) {
  for (const node of parent.querySelectorAll("time.age")) {
    if (node instanceof HTMLTimeElement) node.replaceWith(h("time", shortTime(node.dateTime)));
  }
}
