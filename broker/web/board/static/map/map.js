// A map of facilities. Leaflet pans, zooms and fetches tiles; it is never given reported text.

import { get } from "../common/api.js";
import { badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { number } from "../common/words.js";
import { Land } from "./land.js";
import { MARKS } from "./marks.js";
import { Painter } from "./painter.js";

export class FacilityMap {
  /**
   * Every facility with a position that this client may see.
   * @type {Site[]}
   */
  sites = [];
  /** @type {string | undefined} */
  #tag;
  /** @type {Scene} */
  #scene = { sites: [] };
  /** @type {string | undefined} */
  #subject;
  #frame = 0;
  /** @type {L.Circle | undefined} */
  #circle;
  #land;
  #isClosed = false;
  #onTheme = () => this.#repaint();
  #outside = h("small.note");

  /**
   * `onPick` is given the point that was clicked, and the site there, if any.
   * @param {Session} session
   * @param {(point: L.LatLng, site?: Site) => void} onPick
   */
  constructor({ tiles, tiles_attribution }, onPick) {
    const surface = h("div.surface", { role: "application", "aria-label": "Map of facilities" });
    const legend = Object.values(MARKS)
      .reverse()
      .map(({ tone, words }) => badge(tone, words));
    const credit = tiles && h("small.note", tiles_attribution);
    this.node = h("figure.map.panel", surface, h("figcaption", legend, this.#outside, credit));
    const options = { attributionControl: false, zoomControl: false, zoomAnimation: false };
    const map = L.map(surface, { ...options, zoomSnap: 0.25, minZoom: 1, maxZoom: 16 });
    this.map = map.setView([20, 0], 1);
    L.control.zoom({ position: "topright" }).addTo(map);
    L.control.scale().addTo(map);
    if (tiles) L.tileLayer(tiles, { referrerPolicy: "origin" }).addTo(map);
    const canvas = map.getPanes().overlayPane.appendChild(h("canvas"));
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

  /**
   * The sites that pass the filters, each with its mark.
   * @type {(filters: Params, signal: AbortSignal) => Promise<MarkedSite[]>}
   */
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

  /**
   * Fits the view to `points` only when `subject` changes, so an update never moves the map.
   * @type {(scene: Scene, subject: string, points?: Position[]) => void}
   */
  show(scene, subject, points = scene.sites.map((site) => site.at)) {
    this.#scene = scene;
    if (subject !== this.#subject && points.length) {
      this.#subject = subject;
      this.map.invalidateSize();
      this.map.fitBounds(boundsOf(points), { padding: [34, 26], maxZoom: 12, animate: false });
    }
    this.#repaint();
  }

  /**
   * Draws a circle round a point, or none if there is no point.
   * @type {(at: Position | undefined, km: number) => void}
   */
  circle(at, km) {
    this.#circle?.remove();
    const options = { radius: km * 1000, interactive: false, className: "circle" };
    this.#circle = at && L.circle(at, options).addTo(this.map);
    if (this.#circle) this.map.fitBounds(this.#circle.getBounds(), { animate: false });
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

/**
 * The bounds of the points. Of very many, outliers are left out, so an island sets no scale.
 * @param {Position[]} points
 */
function boundsOf(points) {
  const outliers = points.length > 1000 ? Math.floor(points.length / 80) : 0;
  const latitudes = Float64Array.from(points, (point) => point[0]).sort();
  const longitudes = Float64Array.from(points, (point) => point[1]).sort();
  const last = points.length - 1 - outliers;
  return L.latLngBounds(
    [latitudes[outliers], longitudes[outliers]],
    [latitudes[last], longitudes[last]],
  );
}
