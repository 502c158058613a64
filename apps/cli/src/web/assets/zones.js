// Search zones: drawing, assigning and clearing them.

import { call, path } from "./api.js";
import { button, capital, count, el, hint, tag } from "./dom.js";
import { revealShape, sketch } from "./map.js";
import { choices, field, form, openSheet } from "./sheet.js";
import { state } from "./state.js";
import { newId } from "./survivors.js";

/** @type {[string, string][]} */
const PRIORITIES = [
  ["3", "High"],
  ["2", "Medium"],
  ["1", "Low"],
];
/** @type {[string, string][]} */
const STATUSES = [
  ["open", "Open"],
  ["suspended", "Suspended"],
  ["cleared", "Searched"],
];

/** @returns {Child} */
export function zoneList() {
  const zones = [...state.zones].sort(
    (a, b) => Number(a.status !== "open") - Number(b.status !== "open") || b.priority - a.priority,
  );
  return [
    button("Draw a zone", openDrawing),
    zones.map(row),
    zones.length === 0 && hint("There are no zones yet."),
  ];
}

/**
 * Who searches a zone, in a few words.
 * @param {Zone} zone
 * @returns {string}
 */
export function searchers({ status, assigned, standing }) {
  if (status !== "open") return new Map(STATUSES).get(status)?.toLowerCase() ?? status;
  if (assigned.length === 0) return "nobody assigned";
  return assigned.join(", ") + (standing === "provisional" ? " (provisional)" : "");
}

/**
 * @param {string} id
 * @returns {void}
 */
export function openZone(id) {
  const zone = state.zones.find((it) => it.id === id);
  if (!zone) return;
  const fields = [zoneFields(zone), choices("Status", { name: "status" }, STATUSES, [zone.status])];
  /** @type {Record<string, unknown>} */
  const unchanged = { ...zone, assigned: [...zone.requested].sort() };
  const amend = form("Save changes", fields, (values, data) => {
    const changes = Object.entries(zoneBody(values, data)).filter(
      ([name, value]) => String(value) !== String(unchanged[name]),
    );
    return changes.length
      ? call("PATCH", path`/v1/zones/${id}`, Object.fromEntries(changes))
      : Promise.resolve();
  });
  openSheet(`Zone ${zone.name || id}`, [
    hint(`Now: ${searchers(zone)}.`),
    zone.note && el("p", { className: "note" }, zone.note),
    amend,
  ]);
  revealShape(zone.geometry);
}

/**
 * @param {Zone} zone
 * @returns {HTMLElement}
 */
function row(zone) {
  const { id, name, status, assigned, requested, standing, priority, coverage } = zone;
  const open = status === "open";
  const awaited =
    open && requested.length > 0 && String([...requested].sort()) !== String([...assigned].sort());
  const line = el(
    "span",
    { className: "line" },
    el("b", { dir: "auto" }, name || id),
    !open && tag(capital(searchers(zone)), "done"),
    open && assigned.length === 0 && tag("Nobody assigned", "warning"),
    open && standing === "provisional" && tag("Provisional", "warning"),
    awaited && tag(`Asked for ${requested.join(", ")}; not decided yet`, "warning"),
  );
  const facts = [
    open && assigned.length > 0 && `Assigned to ${assigned.join(", ")}`,
    `${new Map(PRIORITIES).get(String(priority)) ?? priority} priority`,
    coverage > 0 && `${Math.round(coverage * 100)} % covered`,
  ];
  const element = button(
    [line, el("span", { className: "hint" }, facts.filter(Boolean).join(" · "))],
    () => openZone(id),
    "row zone",
  );
  element.dataset.id = id;
  return element;
}

/** @returns {void} */
function openDrawing() {
  const id = newId();
  /** @type {Place[]} */
  const corners = [];
  const progress = hint();
  const redraw = () => {
    sketch(corners);
    progress.textContent = `Tap the map at each corner in turn. ${count(corners.length, "corner")} so far.`;
  };
  const fields = [
    progress,
    button("Undo last corner", () => (corners.pop(), redraw())),
    zoneFields(),
  ];
  const drawing = form("Save zone", fields, async (values, data) => {
    if (corners.length < 3)
      throw new Error("a zone needs at least three corners; tap the map to add them");
    const ring = [...corners, ...corners.slice(0, 1)].map(({ lat, lon }) => [lon, lat]);
    await call("POST", "/v1/zones", {
      id,
      ...zoneBody(values, data),
      geometry: { type: "Polygon", coordinates: [ring] },
    });
  });
  openSheet("Draw a zone", drawing, {
    pick: (place) => (corners.push(place), redraw()),
    close: () => sketch([]),
  });
  redraw();
}

/**
 * @param {Zone} [zone]
 * @returns {Child}
 */
function zoneFields(zone) {
  /** @type {[string, string][]} */
  const nodes = (state.status?.members ?? []).map(({ name, state }) => [
    name,
    state === "alive" ? name : `${name} (no contact)`,
  ]);
  return [
    field(
      "Name",
      el("input", { name: "name", value: zone?.name ?? "", required: !zone, dir: "auto" }),
    ),
    choices("Priority", { name: "priority" }, PRIORITIES, [String(zone?.priority ?? 2)]),
    choices(
      "Assign to (with none ticked, the leader chooses)",
      { name: "assigned", type: "checkbox" },
      nodes,
      zone?.requested,
    ),
  ];
}

/**
 * @param {Record<string, string>} values
 * @param {FormData} data
 * @returns {object}
 */
function zoneBody({ priority, ...values }, data) {
  return {
    ...values,
    ...(priority && { priority: Number(priority) }),
    assigned: data.getAll("assigned").sort(),
  };
}
