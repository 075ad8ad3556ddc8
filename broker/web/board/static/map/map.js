// A map of facilities. Leaflet pans, zooms and fetches tiles; it is never given reported text.

import { get } from "../common/api.js";
import { badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { Land } from "./land.js";
import { MARKS } from "./marks.js";
import { Painter } from "./painter.js";
import { number } from "../common/words.js";

export class FacilityMap {
  /** Every facility with a position that this client may see. */
  sites = [];
  #tag;
  #scene = { sites: [] };
  #subject;
  #frame;
  #circle;
  #land;
  #isClosed = false;
  #onTheme = () => this.#repaint();
  #outside = h("small.note");

  /** `onPick` is given the point that was clicked, and the site there, if any. */
  constructor({ tiles, tiles_attribution }, onPick) {
    const surface = h("div.surface", { role: "application", "aria-label": "Map of facilities" });
    const legend = Object.values(MARKS).map(({ tone, words }) => badge(tone, words));
    const credit = tiles && h("small.note", tiles_attribution);
    this.node = h("figure.map.panel", surface, h("figcaption", legend, this.#outside, credit));
    const options = { attributionControl: false, zoomControl: false, zoomAnimation: false };
    const map = L.map(surface, { ...options, zoomSnap: 0.25, minZoom: 1, maxZoom: 16 });
    this.map = map.setView([20, 0], 1);
    L.control.zoom({ position: "bottomright" }).addTo(map);
    L.control.scale().addTo(map);
    if (tiles) L.tileLayer(tiles, { referrerPolicy: "origin" }).addTo(map);
    const canvas = map.getPane("overlayPane").appendChild(h("canvas"));
    if (!tiles) this.#land = new Land(map, () => this.#repaint());
    this.painter = new Painter(map, canvas, this.#land);
    addEventListener("themechange", this.#onTheme);
    map.on("moveend zoom resize", () => this.#repaint());
    map.on("click", (event) =>
      onPick(event.latlng.wrap(), this.painter.siteAt(event.containerPoint)),
    );
    map.on("mousemove", (event) => {
      surface.title = this.painter.siteAt(event.containerPoint)?.name ?? "";
    });
    this.resizing = new ResizeObserver(() => map.invalidateSize());
    this.resizing.observe(surface);
  }

  /** The sites that pass the filters, each with its mark. */
  async fetch(filters, signal) {
    const { tag, sites, marks } = await get("board/map", { ...filters, known: this.#tag }, signal);
    if (sites) {
      this.#tag = tag;
      this.sites = sites.map(([id, name, at, city, county, state]) => {
        const { x, y } = this.map.project(at, 0);
        return { id, name, at, city, county, state, x, y };
      });
    }
    return this.sites.flatMap((site, i) => (marks[i] === "-" ? [] : { ...site, mark: marks[i] }));
  }

  /** The view moves only when the `subject` changes, never under someone who is looking. */
  show(scene, subject, points = scene.sites.map((site) => site.at)) {
    this.#scene = scene;
    if (subject !== this.#subject && points.length) {
      this.#subject = subject;
      this.map.invalidateSize();
      this.map.fitBounds(bulkOf(points), { padding: [40, 44], maxZoom: 12, animate: false });
    }
    this.#repaint();
  }

  /** Draws a circle round a point, or none if there is no point. */
  circle(at, km) {
    this.#circle?.remove();
    const options = { radius: km * 1000, interactive: false, className: "circle" };
    this.#circle = at && L.circle(at, options).addTo(this.map);
    if (at) this.map.fitBounds(this.#circle.getBounds(), { animate: false });
  }

  close() {
    this.#isClosed = true;
    removeEventListener("themechange", this.#onTheme);
    this.resizing.disconnect();
    this.map.remove();
    cancelAnimationFrame(this.#frame);
  }

  #repaint() {
    if (this.#isClosed) return;
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => {
      if (this.#subject !== undefined) this.#land?.follow();
      this.painter.paint(this.#scene);
      const outside = this.#scene.sites.length - this.painter.visible.length;
      this.#outside.textContent = outside ? `${number(outside)} outside this view` : "";
    });
  }
}

/** Bounds without the farthest few of very many, lest one island shrink a continent. */
function bulkOf(points) {
  const spare = points.length > 1000 ? Math.floor(points.length / 80) : 0;
  const axes = [0, 1].map((axis) => Float64Array.from(points, (point) => point[axis]).sort());
  return [axes.map((values) => values[spare]), axes.map((values) => values.at(-1 - spare))];
}
