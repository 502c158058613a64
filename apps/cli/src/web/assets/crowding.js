// Keeps things that lie close together on the map from being misread.

import { map } from "./map.js";

/** Pins closer than this hide each other. */
const OVERLAP_PIXELS = 22;
/** The share of a zone's height that its label may cover. */
const LABEL_SHARE_MAX = 0.6;

/**
 * Hides each label that its zone is too small for, since it would seem to name the next zone.
 * @param {{label: HTMLElement, bounds: L.LatLngBounds}[]} zones
 * @returns {void}
 */
export function fitLabels(zones) {
  const rooms = zones.map(({ label, bounds }) => {
    const room = map.project(bounds.getSouthEast()).subtract(map.project(bounds.getNorthWest()));
    label.style.maxWidth = `${room.x}px`;
    return { label, room };
  });
  // Measuring between all the changes costs one layout.
  const fits = rooms.map(
    ({ label, room }) =>
      label.scrollWidth <= room.x + 1 && label.offsetHeight <= room.y * LABEL_SHARE_MAX,
  );
  rooms.forEach(({ label }, index) => (label.style.visibility = fits[index] ? "" : "hidden"));
}

/**
 * Shows only the top pin of each pile, and writes on it how many more there are.
 * @param {L.Marker[]} pins The most urgent first.
 * @returns {void}
 */
export function countPiles(pins) {
  /** @type {{top: L.Marker, at: L.Point, size: number}[]} */
  const piles = [];
  for (const pin of pins) {
    const at = map.project(pin.getLatLng());
    const pile = piles.find((it) => Math.hypot(it.at.x - at.x, it.at.y - at.y) < OVERLAP_PIXELS);
    pin.getElement()?.removeAttribute("data-pile");
    if (pile) pile.size++;
    else piles.push({ top: pin, at, size: 1 });
    pin.getElement()?.toggleAttribute("hidden", Boolean(pile));
  }
  for (const { top, size } of piles) {
    if (size > 1) top.getElement()?.setAttribute("data-pile", `+${size - 1}`);
  }
}
