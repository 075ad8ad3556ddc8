// Land and borders under the map. They come from the broker, so the map needs no other network.

import { get } from "../common/api.js";
import { colour } from "./marks.js";

export class Land {
  /**
   * In pixels at zoom 0. They are relative to `#origin`, so that they stay precise when zoomed.
   * @type {Path2D[] | undefined}
   */
  #paths;
  #origin = L.point(0, 0);
  /** @type {string | undefined} */
  #requested;

  /**
   * @param {L.Map} map
   * @param {() => void} onLoad
   */
  constructor(map, onLoad) {
    this.map = map;
    this.onLoad = onLoad;
  }

  /** Fetches a box round the view. It is rounded outwards, so a small move needs no new request. */
  async follow() {
    const view = this.map.getBounds().pad(0.25);
    const step = 2 ** Math.max(Math.floor(Math.log2((view.getEast() - view.getWest()) / 4)), 0);
    /** @type {(value: number, round: (value: number) => number, most: number) => number} */
    const edge = (value, round, most) =>
      Math.max(-most, Math.min(round(value / step) * step, most));
    const box = {
      west: edge(view.getWest(), Math.floor, 180),
      south: edge(view.getSouth(), Math.floor, 90),
      east: edge(view.getEast(), Math.ceil, 180),
      north: edge(view.getNorth(), Math.ceil, 90),
    };
    const requested = JSON.stringify(box);
    if (requested === this.#requested || box.west >= box.east || box.south >= box.north) return;
    this.#requested = requested;
    const layers = await get("board/land", box).catch(() => undefined);
    if (requested !== this.#requested) return;
    if (!layers) {
      this.#requested = undefined; // The next update tries again.
      return;
    }
    this.#origin = this.map.project([box.north, box.west], 0);
    const { land, water, countries, states } = layers;
    this.#paths = [land, water, countries, states].map((shapes) => this.#path(shapes));
    this.onLoad();
  }

  /** @param {number[][]} shapes */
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

  /** @param {CanvasRenderingContext2D} context */
  paint(context) {
    if (!this.#paths) return;
    const [land, water, countries, states] = this.#paths;
    const [scale, corner] = [2 ** this.map.getZoom(), this.map.getPixelBounds().getTopLeft()];
    const size = this.map.getSize();
    Object.assign(context, { fillStyle: colour("sea") }).fillRect(0, 0, size.x, size.y);
    context.save();
    context.translate(this.#origin.x * scale - corner.x, this.#origin.y * scale - corner.y);
    context.scale(scale, scale);
    Object.assign(context, { fillStyle: colour("map") }).fill(land);
    Object.assign(context, { fillStyle: colour("sea") }).fill(water);
    Object.assign(context, { strokeStyle: colour("border"), lineWidth: 1 / scale });
    for (const path of [land, states]) context.stroke(path);
    Object.assign(context, { strokeStyle: colour("edge") }).stroke(countries);
    context.restore();
  }
}
