// Tiles from the node's map file. Pictures are shown as they are; vector tiles are drawn plainly.

import { Refusal, request } from "./api.js";
import { decodeTile } from "./vector-tile.js";

const TILE_PIXELS = 256;
const CACHED_MAX = 64;

/** @type {[layers: RegExp, fill: string, stroke: string][]} Bottom first, by the usual names. */
const STYLES = [
  [/^(earth)$/, "#f3f1ec", ""],
  [/^(landcover|landuse|park|natural)/, "#e3ead9", ""],
  [/^(water|ocean)/, "#bcd7e6", "#9fc3d8"],
  [/^(building)/, "#d8d3cb", "#b9b2a7"],
  [/^(road|transport|street|transit)/, "", "#9a958c"],
  [/./, "", "#c3bdb3"],
];

/**
 * Beyond the file's last zoom, a part of one of its tiles is enlarged.
 * @param {Basemap} basemap
 * @param {number} zoomMax
 * @returns {L.GridLayer}
 */
export function basemapLayer({ vector, zoom_min: minZoom, zoom_max: last, bounds }, zoomMax) {
  /** @type {Map<string, Promise<ImageBitmap | import("./vector-tile.js").Shape[] | null>>} */
  const cache = new Map();
  /** @type {(url: string) => Promise<ImageBitmap | import("./vector-tile.js").Shape[] | null>} */
  const load = async (url) => {
    try {
      const response = await request(url);
      return vector
        ? decodeTile(new Uint8Array(await response.arrayBuffer()))
        : await createImageBitmap(await response.blob());
    } catch (error) {
      if (!(error instanceof Refusal)) cache.delete(url);
      return null;
    }
  };
  /** @type {(coords: L.Coords, done: L.DoneCallback) => HTMLElement} */
  const createTile = ({ x, y, z }, done) => {
    const canvas = Object.assign(document.createElement("canvas"), {
      width: 2 * TILE_PIXELS,
      height: 2 * TILE_PIXELS,
    });
    const scale = 2 ** Math.max(0, z - last);
    const url = `/v1/map/${Math.min(z, last)}/${Math.floor(x / scale)}/${Math.floor(y / scale)}`;
    const tile = cache.get(url) ?? load(url);
    cache.set(url, tile);
    if (cache.size > CACHED_MAX) cache.delete(cache.keys().next().value ?? "");
    tile.then((content) => {
      const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
      pen.translate(-(x % scale) * canvas.width, -(y % scale) * canvas.height);
      const size = canvas.width * scale;
      if (Array.isArray(content)) drawShapes(pen, content, size);
      else if (content) pen.drawImage(content, 0, 0, size, size);
      done(undefined, canvas);
    });
    return canvas;
  };
  return Object.assign(L.gridLayer({ minZoom, maxZoom: zoomMax, bounds, noWrap: true }), {
    createTile,
  });
}

/**
 * @param {CanvasRenderingContext2D} pen
 * @param {import("./vector-tile.js").Shape[]} shapes
 * @param {number} size
 * @returns {void}
 */
function drawShapes(pen, shapes, size) {
  /** @type {(layer: string) => number} */
  const level = (layer) => STYLES.findIndex(([layers]) => layers.test(layer));
  Object.assign(pen, {
    lineJoin: "round",
    lineCap: "round",
    font: "22px sans-serif",
    textAlign: "center",
  });
  for (const { layer, kind, rings } of [...shapes].sort(
    (a, b) => level(a.layer) - level(b.layer),
  )) {
    const [, fill, stroke] = STYLES[level(layer)] ?? [];
    pen.beginPath();
    for (const ring of kind === "point" ? [] : rings) {
      ring.forEach(([x, y], index) => pen[index ? "lineTo" : "moveTo"](x * size, y * size));
    }
    if (kind === "area" && fill) Object.assign(pen, { fillStyle: fill }).fill();
    if (stroke)
      Object.assign(pen, { strokeStyle: stroke, lineWidth: kind === "line" ? 4 : 1 }).stroke();
  }
  /** @type {[number, number][]} */
  const taken = [];
  for (const {
    name,
    kind,
    rings: [ring = []],
  } of shapes) {
    const [x, y] = (ring[Math.floor(ring.length / 2)] ?? [0, 0]).map((share) => share * size);
    const crowded = taken.some(([atX, atY]) => Math.abs(atX - x) < 220 && Math.abs(atY - y) < 50);
    if (!name || kind === "area" || crowded) continue;
    taken.push([x, y]);
    Object.assign(pen, { strokeStyle: "#f3f1ec", lineWidth: 6 }).strokeText(name, x, y);
    Object.assign(pen, { fillStyle: "#4d4a44" }).fillText(name, x, y);
  }
}
