// The period of a summary: what the address asks for, and how it is put into words.
// Days and times are the region's, wherever the browser is.

const MONTHS_OFFERED = 36;
const DAY_MS = 86_400_000;

/** @type {(day: string, days: number) => string} */
const shifted = (day, days) => new Date(Date.parse(day) + days * DAY_MS).toISOString().slice(0, 10);

/**
 * The broker writes each time with the region's offset, so its digits are the local time.
 * @type {(options: Intl.DateTimeFormatOptions) => (time: string) => string}
 */
const asWritten = (options) => {
  const format = new Intl.DateTimeFormat(undefined, {
    hourCycle: "h23",
    timeZone: "UTC",
    ...options,
  });
  return (time) =>
    format.format(new Date(`${time.slice(0, 10)}T${time.slice(11, 16) || "00:00"}Z`));
};
const monthName = asWritten({ year: "numeric", month: "long" });
const fullDay = asWritten({ dateStyle: "medium" });
export const shortDay = asWritten({ month: "short", day: "numeric" });
export const dayAndTime = asWritten({
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
});

/**
 * A person names the last day of a period, and the broker takes the day after it.
 * @param {Params} params
 */
export function queryOf({ month, from, to, region }) {
  if (!from || !to || Number.isNaN(Date.parse(to))) return { month, region };
  return { since: from, until: shifted(to, 1), region };
}

/** @param {Pick<Summary, "since" | "until">} summary */
export const daysOf = ({ since, until }) => ({
  from: since.slice(0, 10),
  to: shifted(until.slice(0, 10), -1),
});

/** @param {Pick<Summary, "since" | "until">} summary */
export function periodName(summary) {
  const { from, to } = daysOf(summary);
  const isMonth = from.endsWith("-01") && summary.until.slice(8, 10) === "01";
  if (isMonth && from.slice(0, 7) === to.slice(0, 7)) return monthName(from);
  return from === to ? fullDay(from) : `${fullDay(from)} to ${fullDay(to)}`;
}

/** @param {number} now */
export function monthOptions(now) {
  const [year, month] = [new Date(now).getFullYear(), new Date(now).getMonth()];
  const options = [
    ["this", "This month so far"],
    ["last", "Last month"],
  ];
  for (let back = 1; back <= MONTHS_OFFERED; back++) {
    const first = new Date(Date.UTC(year, month - back)).toISOString();
    options.push([first.slice(0, 7), monthName(first)]);
  }
  return options;
}
