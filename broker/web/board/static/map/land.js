// Land and borders under the map. They come from the broker, so the map needs no other network.

import { get } from "../common/api.js";
import { colour } from "./marks.js";

export class Land {
  #paths; // In pixels at zoom 0, from `#origin`, which keeps them precise when much enlarged.
  #origin;
  #asked;

  constructor(map, onLoad) {
    Object.assign(this, { map, onLoad });
  }

  /** Asks for a box round the view. It is rounded outwards, so that a small move needs no other. */
  async follow() {
    const view = this.map.getBounds().pad(0.25);
    const step = 2 ** Math.max(Math.floor(Math.log2((view.getEast() - view.getWest()) / 4)), 0);
    const edge = (value, round, most) =>
      Math.max(-most, Math.min(round(value / step) * step, most));
    const box = {
      west: edge(view.getWest(), Math.floor, 180),
      south: edge(view.getSouth(), Math.floor, 90),
      east: edge(view.getEast(), Math.ceil, 180),
      north: edge(view.getNorth(), Math.ceil, 90),
    };
    const asked = JSON.stringify(box);
    if (asked === this.#asked || box.west >= box.east || box.south >= box.north) return;
    this.#asked = asked;
    const layers = await get("board/land", box).catch(() => undefined);
    if (asked !== this.#asked) return;
    if (!layers) {
      this.#asked = undefined; // The next update tries again.
      return;
    }
    this.#origin = this.map.project([box.north, box.west], 0);
    const entries = Object.entries(layers).map(([name, shapes]) => [name, this.#path(shapes)]);
    this.#paths = Object.fromEntries(entries);
    this.onLoad();
  }

  #path(shapes) {
    const path = new Path2D();
    for (const shape of shapes) {
      for (let index = 0; index < shape.length; index += 2) {
        const point = this.map.project([shape[index + 1], shape[index]], 0);
        const { x, y } = point.subtract(this.#origin);
        if (index) path.lineTo(x, y);
        else path.moveTo(x, y);
      }
    }
    return path;
  }

  paint(pen) {
    if (!this.#paths) return;
    const { land, water, countries, states } = this.#paths;
    const [scale, corner] = [2 ** this.map.getZoom(), this.map.getPixelBounds().min];
    const size = this.map.getSize();
    Object.assign(pen, { fillStyle: colour("sea") }).fillRect(0, 0, size.x, size.y);
    pen.save();
    pen.translate(this.#origin.x * scale - corner.x, this.#origin.y * scale - corner.y);
    pen.scale(scale, scale);
    Object.assign(pen, { fillStyle: colour("map") }).fill(land);
    Object.assign(pen, { fillStyle: colour("sea") }).fill(water);
    Object.assign(pen, { strokeStyle: colour("border"), lineWidth: 1 / scale });
    for (const path of [land, states]) pen.stroke(path);
    Object.assign(pen, { strokeStyle: colour("edge") }).stroke(countries);
    pen.restore();
  }
}
