// Paints the map on one canvas. With no tiles, land and the names of areas give the bearings.

import { MARKS, colour, contextOf, sprite } from "./marks.js";

/** @typedef {{ site: MarkedSite, x: number, y: number }} VisibleSite At its pixel on the canvas. */

const MAX_NAMES = 120;
const FEW_CLOSED = 12; // So many are named even on a crowded map.

export class Painter {
  /** @type {VisibleSite[]} */
  visible = [];
  /** @type {Map<string, HTMLCanvasElement>} */
  #sprites = new Map();
  /**
   * The boxes that a label may not cover: left, top, right and bottom.
   * @type {number[][]}
   */
  #taken = [];
  #size = L.point(0, 0);
  #family = "";

  /**
   * There is no `land` where tiles show it.
   * @param {L.Map} map
   * @param {HTMLCanvasElement} canvas
   * @param {import("./land.js").Land} [land]
   */
  constructor(map, canvas, land) {
    this.map = map;
    this.canvas = canvas;
    this.land = land;
    this.context = contextOf(canvas);
  }

  /** @param {Scene} scene */
  paint({ sites, origin, ranks }) {
    const { map, canvas, context } = this;
    const size = (this.#size = map.getSize());
    L.DomUtil.setPosition(canvas, map.containerPointToLayerPoint([0, 0]));
    Object.assign(canvas, { width: size.x * devicePixelRatio, height: size.y * devicePixelRatio });
    Object.assign(canvas.style, { width: `${size.x}px`, height: `${size.y}px` });
    context.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(context, { textBaseline: "middle", lineJoin: "round" });
    this.#family = getComputedStyle(canvas).fontFamily;
    this.#taken = [[size.x - 46, 0, size.x, 76]]; // The zoom buttons.
    const [scale, corner] = [2 ** map.getZoom(), map.getPixelBounds().getTopLeft()];
    this.visible = sites
      .map((site) => ({ site, x: site.x * scale - corner.x, y: site.y * scale - corner.y }))
      .filter(({ x, y }) => x > -9 && y > -9 && x < size.x + 9 && y < size.y + 9);
    this.land?.paint(context);
    const found = this.visible.filter(({ site }) => ranks?.has(site.id));
    if (origin) this.#lines(origin, found);
    this.#marks();
    for (const { site, x, y } of found) this.#rank(String(ranks?.get(site.id)), x, y);
    if (origin) this.#cross(origin);
    this.#names(found);
    if (this.land) this.#areas();
  }

  /** @param {L.Point} point */
  siteAt({ x, y }) {
    let best;
    let reach = 14; // Pixels.
    for (const each of this.visible) {
      const distance = Math.hypot(each.x - x, each.y - y);
      if (distance < reach) [best, reach] = [each.site, distance];
    }
    return best;
  }

  #marks() {
    const count = this.visible.length;
    const usual = count > 2000 ? 7 : count > MAX_NAMES ? 12 : 21;
    for (const letter of Object.keys(MARKS)) {
      const size = letter === "c" ? Math.max(usual, 14) : usual;
      const key = `${letter} ${size} ${devicePixelRatio} ${colour("map")}`;
      const image = this.#sprites.get(key) ?? sprite(letter, size);
      this.#sprites.set(key, image);
      for (const { site, x, y } of this.visible) {
        if (site.mark !== letter) continue;
        this.context.drawImage(
          image,
          Math.round(x - size / 2),
          Math.round(y - size / 2),
          size,
          size,
        );
        if (letter === "c" && count <= MAX_NAMES) this.#taken.push([x - 7, y - 7, x + 7, y + 7]);
      }
    }
  }

  /** @type {(origin: Position, found: VisibleSite[]) => void} */
  #lines(origin, found) {
    const from = this.map.latLngToContainerPoint(origin);
    const lines = new Path2D(found.map(({ x, y }) => `M${from.x} ${from.y}L${x} ${y}`).join(""));
    Object.assign(this.context, { strokeStyle: colour("accent"), lineWidth: 1 }).setLineDash([
      3, 4,
    ]);
    this.context.stroke(lines);
    this.context.setLineDash([]);
  }

  /** @param {Position} origin */
  #cross(origin) {
    const { x, y } = this.map.latLngToContainerPoint(origin);
    const cross = new Path2D(`M${x - 13} ${y}h26M${x} ${y - 13}v26M${x + 8} ${y}`);
    cross.arc(x, y, 8, 0, 2 * Math.PI);
    Object.assign(this.context, { strokeStyle: colour("accent"), lineWidth: 2.5 }).stroke(cross);
    this.#taken.push([x - 9, y - 9, x + 9, y + 9]);
  }

  /** @type {(rank: string, x: number, y: number) => void} */
  #rank(rank, x, y) {
    const { context } = this;
    Object.assign(context, { fillStyle: colour("text") }).fillRect(x - 10, y - 28, 20, 17);
    Object.assign(context, { fillStyle: colour("map"), font: `700 12px ${this.#family}` });
    context.fillText(rank, x - context.measureText(rank).width / 2, y - 19);
    this.#taken.push([x - 10, y - 28, x + 10, y - 11]);
  }

  /**
   * Closed EDs are named first, over other marks if need be. While one has no room for its name,
   * no other is named either, as a name draws the eye.
   * @param {VisibleSite[]} found
   */
  #names(found) {
    const isRoomy = this.visible.length <= MAX_NAMES;
    const closed = this.visible.filter(({ site }) => site.mark === "c");
    const tried = isRoomy || closed.length <= FEW_CLOSED ? closed : [];
    const named = tried.filter(
      (each) => this.#name(each, "bad", this.#nearOthers(each)) || this.#name(each, "bad", []),
    );
    const others = isRoomy && named.length === closed.length ? this.visible : [];
    const advisories = others.filter(({ site }) => site.mark === "a");
    for (const each of new Set([...found, ...advisories, ...others])) {
      if (each.site.mark !== "c") this.#name(each, "text", this.#nearOthers(each));
    }
    this.#taken.push(...this.#nearOthers());
  }

  /**
   * The room round the other marks, where a name would seem to be theirs.
   * @param {VisibleSite} [own]
   */
  #nearOthers(own) {
    if (this.visible.length > MAX_NAMES) return [];
    const others = this.visible.filter((each) => each !== own);
    return others.map(({ x, y }) => [x - 20, y - 7, x + 20, y + 7]);
  }

  /** @type {(at: VisibleSite, tone: string, avoided: number[][]) => boolean} */
  #name({ site, x, y }, tone, avoided) {
    this.context.font = `${tone === "bad" ? 700 : 500} 12px ${this.#family}`;
    const name = site.name.length > 30 ? `${site.name.slice(0, 29)}…` : site.name;
    const width = this.context.measureText(name).width;
    // Above or below its mark, a closed ED's name slides sideways to stay on the map.
    let centred = x - width / 2;
    if (tone === "bad") centred = Math.max(Math.min(centred, this.#size.x - width - 3), 3);
    const places = [
      [x + 11, y],
      [x - 11 - width, y],
      [centred, y + 17],
      [centred, y - 17],
    ];
    if (tone === "bad")
      places.push(
        [x + 7, y - 15],
        [x + 7, y + 15],
        [x - 7 - width, y - 15],
        [x - 7 - width, y + 15],
      );
    return places.some(([left, top]) => this.#label(name, left, top, width, tone, avoided));
  }

  /** Each county's name amid its facilities, or each state's when there are many. */
  #areas() {
    /** @param {(site: Site) => string} name */
    const group = (name) => Map.groupBy(this.visible, ({ site }) => name(site));
    let areas = group((site) => site.county && `${site.county}\n${site.state}`);
    if (areas.size > 30) areas = group((site) => site.state);
    this.context.font = `700 11px ${this.#family}`;
    for (const [key, members] of areas) {
      /** @param {"x" | "y"} axis */
      const middle = (axis) =>
        members.map((m) => m[axis]).sort((a, b) => a - b)[members.length >> 1];
      const name = key.split("\n")[0].toUpperCase();
      const width = this.context.measureText(name).width;
      const [x, y] = [middle("x") - width / 2, middle("y")];
      // On a crowded map a name is not moved aside, because it would land on the next area.
      const [tone, shifts] =
        this.visible.length > MAX_NAMES ? ["text", [0]] : ["faint", [0, 24, -24, 40, -40]];
      if (name) shifts.some((dy) => this.#label(name, x, y + dy, width, tone));
    }
  }

  /**
   * Writes the words unless they would cover something or leave the map.
   * @type {(words: string, x: number, y: number, width: number, tone: string, avoided?: number[][]) => boolean}
   */
  #label(words, x, y, width, tone, avoided = []) {
    const [left, top, right, bottom] = [x - 2, y - 8, x + width + 2, y + 8];
    if (left < 0 || top < 0 || right > this.#size.x || bottom > this.#size.y) return false;
    if (
      [...this.#taken, ...avoided].some(
        ([l, t, r, b]) => left < r && right > l && top < b && bottom > t,
      )
    ) {
      return false;
    }
    this.#taken.push([left, top, right, bottom]);
    Object.assign(this.context, {
      strokeStyle: colour("map"),
      fillStyle: colour(tone),
      lineWidth: 3,
    });
    this.context.strokeText(words, x, y);
    this.context.fillText(words, x, y);
    return true;
  }
}
