// The map itself: its view, its background and what is being drawn on it.
// Leaflet reads a string as HTML, so it is only ever given elements.

import { Refusal, find } from "./api.js";
import { basemapLayer } from "./basemap.js";
import { button, byId, describe, el, toast } from "./dom.js";
import { hooks } from "./sheet.js";

const ZOOM_MAX = 22;
/** Close enough to tell rooms apart, and no closer. */
const ZOOM_NEAR = 19;
const GRID_PIXELS_MIN = 60;

export const map = L.map("map", {
  maxZoom: ZOOM_MAX,
  zoomSnap: 0.5,
  zoomAnimation: false,
  doubleClickZoom: false,
  attributionControl: false,
});
const sketched = L.layerGroup().addTo(map);
const gridLabel = el("span", { className: "map-label" });
/** @type {L.LatLngBounds | null} */
let everything = null;
/** The view follows what is known until a person moves it. */
let following = true;

map.setView([0, 0], 2);
L.control.scale({ imperial: false }).addTo(map);
addControl("bottomleft", gridLabel);
addControl(
  "topright",
  button("Show all", () => ((following = true), fit())),
);
map.on("move zoom resize", drawGrid);
drawGrid();
map.on("click", ({ latlng }) => pick(latlng));
for (const event of ["pointerdown", "wheel", "keydown"])
  byId("map").addEventListener(event, () => (following = false), { capture: true, passive: true });
new ResizeObserver(() => (map.invalidateSize({ pan: false }), following && fit())).observe(
  byId("map"),
);

/**
 * Gives a tapped place to the open form.
 * @param {L.LatLng} place
 * @returns {void}
 */
export function pick(place) {
  hooks.pick?.({ lat: place.lat, lon: place.wrap().lng });
}

/**
 * Says where everything on the map is.
 * @param {L.LatLngBounds} bounds
 * @returns {void}
 */
export function setExtent(bounds) {
  if (!bounds.isValid() || everything?.equals(bounds)) return;
  everything = bounds;
  if (following) fit();
}

/**
 * Brings a place into view, and rings it while the sheet is open if `ring`.
 * @param {Place} place
 * @param {boolean} [ring]
 * @returns {void}
 */
export function reveal({ lat, lon }, ring = false) {
  if (ring)
    L.circleMarker([lat, lon], { radius: 26, className: "sketch", interactive: false }).addTo(
      sketched,
    );
  if (map.getZoom() > 10 && map.getBounds().pad(-0.05).contains([lat, lon])) return;
  following = false;
  map.setView([lat, lon], Math.max(map.getZoom(), ZOOM_NEAR - 2), { animate: false });
}

/**
 * @param {Feature["geometry"]} geometry
 * @returns {void}
 */
export function revealShape(geometry) {
  const bounds = L.geoJSON(geometry).getBounds();
  if (map.getBounds().contains(bounds)) return;
  following = false;
  map.fitBounds(bounds, { animate: false });
}

/**
 * Shows a point or an outline that is not saved yet.
 * @param {Place[]} places
 * @returns {void}
 */
export function sketch(places) {
  const points = places.map(({ lat, lon }) => L.latLng(lat, lon));
  const style = { className: "sketch", interactive: false };
  sketched.clearLayers();
  if (points.length > 1) L.polygon(points, style).addTo(sketched);
  points.forEach((point) => L.circleMarker(point, { ...style, radius: 8 }).addTo(sketched));
}

/**
 * Adds the node's map file under everything, if it has one.
 * @returns {Promise<void>}
 */
export async function loadBasemap() {
  /** @type {Basemap | null} */
  const basemap = await find("/v1/map").catch((error) => {
    if (!(error instanceof Refusal)) throw error;
    return toast(describe(error), "danger");
  });
  if (!basemap) return;
  basemapLayer(basemap, ZOOM_MAX).addTo(map);
  // A parsed document runs nothing and loads nothing.
  const credit = new DOMParser().parseFromString(basemap.attribution, "text/html").body.textContent;
  if (credit) addControl("bottomright", el("span", { className: "map-label" }, credit));
  gridLabel.hidden = true;
  byId("map").classList.add("has-basemap");
  if (!everything) setExtent(L.latLngBounds(basemap.bounds));
}

/** @returns {void} */
function fit() {
  if (everything)
    map.fitBounds(everything, { padding: [36, 36], maxZoom: ZOOM_NEAR, animate: false });
}

/**
 * Draws squares of a round size as the map's background, fixed to the ground.
 * @returns {void}
 */
function drawGrid() {
  const centre = map.getSize().divideBy(2);
  const metresPerPixel = map
    .containerPointToLatLng(centre)
    .distanceTo(map.containerPointToLatLng(centre.add([1, 0])));
  const least = metresPerPixel * GRID_PIXELS_MIN;
  const power = 10 ** Math.floor(Math.log10(least));
  const metres = power * ([1, 2, 5].find((step) => step * power >= least) ?? 10);
  const origin = map.latLngToContainerPoint(everything?.getSouthWest() ?? [0, 0]);
  const size = metres / metresPerPixel;
  Object.assign(byId("map").style, {
    backgroundSize: `${size}px ${size}px`,
    backgroundPosition: `${origin.x % size}px ${origin.y % size}px`,
  });
  gridLabel.textContent = `Squares of ${metres < 1000 ? `${metres} m` : `${metres / 1000} km`} · north is up`;
}

/**
 * @param {L.ControlPosition} position
 * @param {HTMLElement} element
 * @returns {void}
 */
function addControl(position, element) {
  L.DomEvent.disableClickPropagation(element);
  Object.assign(new L.Control({ position }), { onAdd: () => element }).addTo(map);
}
