// The map's symbols, by the letters that board/map gives. They have the shapes of the badges.

import { h } from "../common/dom.js";
import { theme } from "../shell/theme.js";

/** @type {Map<string, string>} */
const colours = new Map();

/**
 * A variable of theme.css, as the theme resolves it. A canvas cannot do that by itself.
 * @param {string} name
 */
export function colour(name) {
  const key = `${theme()} ${name}`;
  let resolved = colours.get(key);
  if (resolved === undefined) {
    const probe = document.body.appendChild(h("span", { hidden: true }));
    probe.style.color = `var(--${name})`;
    resolved = getComputedStyle(probe).color;
    colours.set(key, resolved);
    probe.remove();
  }
  return resolved;
}

/**
 * They are drawn in this order, so that the worst states are on top.
 * @type {Record<string, { tone: Tone, words: string, path: string }>}
 */
export const MARKS = {
  u: {
    tone: "unknown",
    words: "Unknown",
    path: "M-4.5 0a4.5 4.5 0 1 0 9 0a4.5 4.5 0 1 0-9 0",
  },
  o: { tone: "overdue", words: "Overdue", path: "M0-6.5L6.5 0L0 6.5L-6.5 0Z" },
  n: { tone: "good", words: "Open", path: "M-6 0a6 6 0 1 0 12 0a6 6 0 1 0-12 0" },
  a: { tone: "warn", words: "Advisory", path: "M0-7.5L7.5 6H-7.5Z" },
  c: { tone: "bad", words: "Closed", path: "M-6-6H6V6H-6Z" },
};
const HOLLOW = ["unknown", "overdue"];

/** @param {HTMLCanvasElement} canvas */
export function contextOf(canvas) {
  const context = canvas.getContext("2d");
  if (!context) throw new Error("this browser cannot draw the map");
  return context;
}

/**
 * A mark as a small image. Copying it is much quicker than drawing thousands of paths.
 * @type {(letter: string, size: number) => HTMLCanvasElement}
 */
export function sprite(letter, size) {
  const { tone, path } = MARKS[letter];
  const canvas = h("canvas");
  canvas.width = canvas.height = Math.ceil(size * devicePixelRatio);
  const context = contextOf(canvas);
  context.scale(canvas.width / 20, canvas.width / 20);
  context.translate(10, 10);
  const [inside, outline] = HOLLOW.includes(tone) ? ["map", tone] : [tone, "map"];
  Object.assign(context, { fillStyle: colour(inside), strokeStyle: colour(outline), lineWidth: 2 });
  context.fill(new Path2D(path));
  context.stroke(new Path2D(path));
  return canvas;
}
