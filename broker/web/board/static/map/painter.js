// Paints the map on one canvas. With no tiles, land and the names of areas give the bearings.

import { MARKS, colour, sprite } from "./marks.js";

const MAX_NAMES = 120;

export class Painter {
  #sprites = new Map();

  /** There is no `land` where tiles show it. */
  constructor(map, canvas, land) {
    Object.assign(this, { map, canvas, land, pen: canvas.getContext("2d"), visible: [] });
  }

  /** `sites` have a `mark`, and `x` and `y` at zoom 0. `origin` and `ranks` come from a search. */
  paint({ sites, origin, ranks }) {
    const { map, canvas, pen } = this;
    const size = (this.size = map.getSize());
    L.DomUtil.setPosition(canvas, map.containerPointToLayerPoint([0, 0]));
    Object.assign(canvas, { width: size.x * devicePixelRatio, height: size.y * devicePixelRatio });
    Object.assign(canvas.style, { width: `${size.x}px`, height: `${size.y}px` });
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { textBaseline: "middle", lineJoin: "round" });
    this.family = getComputedStyle(canvas).fontFamily;
    this.taken = [];
    const [scale, corner] = [2 ** map.getZoom(), map.getPixelBounds().min];
    this.visible = sites
      .map((site) => ({ site, x: site.x * scale - corner.x, y: site.y * scale - corner.y }))
      .filter(({ x, y }) => x > -9 && y > -9 && x < size.x + 9 && y < size.y + 9);
    this.land?.paint(pen);
    const found = this.visible.filter(({ site }) => ranks?.has(site.id));
    if (origin) this.#lines(origin, found);
    this.#marks();
    for (const { site, x, y } of found) this.#rank(ranks.get(site.id), x, y);
    if (origin) this.#cross(origin);
    if (this.visible.length <= MAX_NAMES) this.#names(found);
    if (this.land) this.#areas();
  }

  siteAt({ x, y }) {
    let [best, reach] = [undefined, 14];
    for (const each of this.visible) {
      const distance = Math.hypot(each.x - x, each.y - y);
      if (distance < reach) [best, reach] = [each.site, distance];
    }
    return best;
  }

  #marks() {
    const count = this.visible.length;
    const size = count > 2000 ? 7 : count > MAX_NAMES ? 12 : 21;
    for (const letter of Object.keys(MARKS)) {
      const key = `${letter} ${size} ${devicePixelRatio} ${colour("map")}`;
      if (!this.#sprites.has(key)) this.#sprites.set(key, sprite(letter, size));
      const image = this.#sprites.get(key);
      for (const { site, x, y } of this.visible) {
        if (site.mark !== letter) continue;
        this.pen.drawImage(image, Math.round(x - size / 2), Math.round(y - size / 2), size, size);
        if (count <= MAX_NAMES) this.taken.push([x - 7, y - 7, x + 7, y + 7]);
      }
    }
  }

  #lines(origin, found) {
    const from = this.map.latLngToContainerPoint(origin);
    const lines = new Path2D(found.map(({ x, y }) => `M${from.x} ${from.y}L${x} ${y}`).join(""));
    Object.assign(this.pen, { strokeStyle: colour("accent"), lineWidth: 1 }).setLineDash([3, 4]);
    this.pen.stroke(lines);
    this.pen.setLineDash([]);
  }

  #cross(origin) {
    const { x, y } = this.map.latLngToContainerPoint(origin);
    const cross = new Path2D(`M${x - 13} ${y}h26M${x} ${y - 13}v26M${x + 8} ${y}`);
    cross.arc(x, y, 8, 0, 2 * Math.PI);
    Object.assign(this.pen, { strokeStyle: colour("accent"), lineWidth: 2.5 }).stroke(cross);
    this.taken.push([x - 9, y - 9, x + 9, y + 9]);
  }

  #rank(rank, x, y) {
    const { pen } = this;
    Object.assign(pen, { fillStyle: colour("text") }).fillRect(x - 10, y - 28, 20, 17);
    Object.assign(pen, { fillStyle: colour("map"), font: `700 12px ${this.family}` });
    pen.fillText(rank, x - pen.measureText(rank).width / 2, y - 19);
    this.taken.push([x - 10, y - 28, x + 10, y - 11]);
  }

  #names(first) {
    this.pen.font = `500 12px ${this.family}`;
    for (const { site, x, y } of new Set([...first, ...this.visible])) {
      const name = site.name.length > 30 ? `${site.name.slice(0, 29)}…` : site.name;
      const width = this.pen.measureText(name).width;
      const places = [
        [11, 0],
        [-11 - width, 0],
        [-width / 2, 17],
        [-width / 2, -17],
      ];
      places.some(([dx, dy]) => this.#label(name, x + dx, y + dy, width, "text"));
    }
  }

  /** Each county's name amid its facilities, or each state's when there are many. */
  #areas() {
    const group = (name) => Map.groupBy(this.visible, ({ site }) => name(site));
    let areas = group((site) => site.county && `${site.county}\n${site.state}`);
    if (areas.size > 30) areas = group((site) => site.state);
    this.pen.font = `700 11px ${this.family}`;
    for (const [key, members] of areas) {
      const middle = (axis) =>
        members.map((m) => m[axis]).sort((a, b) => a - b)[members.length >> 1];
      const name = key.split("\n")[0].toUpperCase();
      const width = this.pen.measureText(name).width;
      const [x, y] = [middle("x") - width / 2, middle("y")];
      // In a crowd a name that is moved aside would lie on its neighbour.
      const [tone, shifts] =
        this.visible.length > MAX_NAMES ? ["text", [0]] : ["faint", [0, 24, -24, 40, -40]];
      if (name) shifts.some((dy) => this.#label(name, x, y + dy, width, tone));
    }
  }

  /** Writes the words unless they would cover something or leave the map. */
  #label(words, x, y, width, tone) {
    const [left, top, right, bottom] = [x - 2, y - 8, x + width + 2, y + 8];
    if (left < 0 || top < 0 || right > this.size.x || bottom > this.size.y) return false;
    if (this.taken.some(([l, t, r, b]) => left < r && right > l && top < b && bottom > t)) {
      return false;
    }
    this.taken.push([left, top, right, bottom]);
    Object.assign(this.pen, { strokeStyle: colour("map"), fillStyle: colour(tone), lineWidth: 3 });
    this.pen.strokeText(words, x, y);
    this.pen.fillText(words, x, y);
    return true;
  }
}
