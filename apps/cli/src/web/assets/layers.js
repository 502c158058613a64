// Survivors, zones, markers, nodes and links on the map.

import { countPiles, fitLabels } from "./crowding.js";
import { el } from "./dom.js";
import { map, pick, setExtent } from "./map.js";
import { CONTACT, airtimeUsed } from "./network.js";
import { isInUse } from "./sheet.js";
import { state } from "./state.js";
import { openSurvivor } from "./survivors.js";
import { byUrgency, symbol, TRIAGES } from "./triage.js";
import { openZone, searchers } from "./zones.js";

/** A browser slows down with more. The most urgent are drawn. */
const SURVIVORS_MAX = 2000;

/** @typedef {[look: unknown[], make: () => L.Layer]} Wanted */

/** @type {Map<string, L.Layer>} What is on the map, by all that decides its look. */
let drawn = new Map();
/** @type {WeakMap<L.Layer, {label: HTMLElement, bounds: L.LatLngBounds}>} */
const labels = new WeakMap();
/** @type {WeakSet<L.Layer>} The pins of those who are still on site. */
const waiting = new WeakSet();
map.on("zoomend", uncrowd);
const caveat = el("p", { className: "notice warning", hidden: true });
map.getContainer().append(caveat);

/**
 * Brings the map up to date, touching only what has changed.
 * @returns {void}
 */
export function drawMap() {
  const survivors = byUrgency(state.survivors.values()).filter(
    (it) => it.status !== "false-positive",
  );
  const wanted = [
    ...state.zones.map(zone),
    ...state.markers.map(marker),
    ...links(),
    ...state.positions.map(node),
    ...survivors.slice(0, SURVIVORS_MAX).map(survivor),
  ];
  const blank = wanted.length === 0 && !map.getContainer().classList.contains("has-basemap");
  caveat.hidden = !blank && survivors.length <= SURVIVORS_MAX;
  caveat.textContent = blank
    ? "Nothing is on the map yet, so type the first position."
    : `Only the ${SURVIVORS_MAX} most urgent of ${survivors.length} are drawn.`;
  const next = new Map();
  for (const [look, make] of wanted) {
    const key = JSON.stringify(look);
    next.set(key, next.get(key) ?? drawn.get(key) ?? make().addTo(map));
  }
  drawn.forEach((layer, key) => next.has(key) || layer.remove());
  const changed = next.size !== drawn.size || [...next.keys()].some((key) => !drawn.has(key));
  drawn = next;

  const bounds = L.latLngBounds([]);
  for (const layer of drawn.values()) {
    if (layer instanceof L.Marker) bounds.extend(layer.getLatLng());
    else if (layer instanceof L.GeoJSON) bounds.extend(layer.getBounds());
  }
  setExtent(bounds);
  if (changed) uncrowd();
}

/** @returns {void} */
function uncrowd() {
  const layers = [...drawn.values()];
  fitLabels(layers.flatMap((layer) => labels.get(layer) ?? []));
  countPiles(layers.filter((layer) => layer instanceof L.Marker).filter((it) => waiting.has(it)));
}

/**
 * @param {Survivor} survivor
 * @returns {Wanted}
 */
function survivor({ id, lat, lon, triage, status }) {
  const make = () => {
    const active = status === "active";
    const html = active ? symbol(triage) : el("span", { className: "symbol rescued" }, "✓");
    const icon = L.divIcon({ html, className: "pin", iconSize: [28, 28] });
    const zIndexOffset = active ? 1000 * (TRIAGES.length - TRIAGES.indexOf(triage)) : 0;
    const title = `Survivor: ${active ? triage : status}`;
    const pin = L.marker([lat, lon], { icon, zIndexOffset, title, keyboard: false });
    if (active) waiting.add(pin);
    return tappable(pin, () => openSurvivor(id));
  };
  return [["survivor", id, lat, lon, triage, status], make];
}

/**
 * @param {Zone} zone
 * @returns {Wanted}
 */
function zone(zone) {
  const { id, name, geometry, status, standing } = zone;
  const make = () => {
    const layer = L.geoJSON(geometry, {
      style: { className: `zone-shape ${status} ${standing}`, bubblingMouseEvents: false },
    });
    const prefix = status === "open" && zone.assigned.length > 0 && "assigned: ";
    const label = el("span", {}, el("b", {}, name || id), prefix, searchers(zone));
    labels.set(layer, { label, bounds: layer.getBounds() });
    const icon = L.divIcon({ html: label, className: "zone-label", iconSize: [0, 0] });
    // In the corner, because survivors tend to be in the middle.
    layer.addLayer(
      L.marker(layer.getBounds().getNorthWest(), {
        icon,
        interactive: false,
        keyboard: false,
        zIndexOffset: -2000,
      }),
    );
    return tappable(layer, () => openZone(id));
  };
  return [["zone", id, name, geometry, status, searchers(zone)], make];
}

/**
 * @param {Feature} marker
 * @returns {Wanted}
 */
function marker({ name, note, geometry }) {
  const style = { className: "marker-shape" };
  const make = () =>
    L.geoJSON(geometry, {
      style,
      pointToLayer: (_, point) => L.circleMarker(point, { ...style, radius: 5 }),
    }).bindTooltip(el("span", {}, [name, note].filter(Boolean).join(": ") || "Marker"), {
      sticky: true,
    });
  return [["marker", name, note, geometry], make];
}

/**
 * @param {Place & {name: string}} position
 * @returns {Wanted}
 */
function node({ name, lat, lon }) {
  const contact = state.status?.members.find((member) => member.name === name)?.state ?? "dead";
  const own = name === state.status?.node;
  const remark = own ? "this node" : contact === "alive" ? "" : CONTACT[contact];
  const make = () => {
    const icon = L.divIcon({
      html: el("span", {}, name, remark && el("small", {}, remark)),
      className: `node-label ${own ? "own" : contact}`,
      iconSize: [0, 0],
    });
    return L.marker([lat, lon], { icon, interactive: false, keyboard: false, zIndexOffset: -1000 });
  };
  return [["node", name, lat, lon, remark], make];
}

/**
 * This node's own links, which are the only ones that it knows.
 * @returns {Wanted[]}
 */
function links() {
  const places = new Map(state.positions.map(({ name, lat, lon }) => [name, L.latLng(lat, lon)]));
  const here = places.get(state.status?.node ?? "");
  return (state.status?.links ?? []).flatMap((link) => {
    const className = airtimeUsed(link) === null ? "link-line" : "link-line radio";
    return link.neighbours.flatMap((name) => {
      const there = places.get(name);
      return here && there
        ? [
            /** @type {Wanted} */ ([
              [className, here, there],
              () => L.polyline([here, there], { className, interactive: false }),
            ]),
          ]
        : [];
    });
  });
}

/**
 * While a form is in use, a tap on anything only offers it that place.
 * @param {L.Layer} layer
 * @param {() => void} open
 * @returns {L.Layer}
 */
function tappable(layer, open) {
  return layer.on("click", ({ originalEvent }) =>
    isInUse() ? pick(map.mouseEventToLatLng(originalEvent)) : open(),
  );
}
