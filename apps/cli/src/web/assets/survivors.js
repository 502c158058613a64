// The triage list, and the forms to report and reassess.

import { call, list, path } from "./api.js";
import { button, capital, count, el, fill, hint, tag, toast } from "./dom.js";
import { reveal } from "./map.js";
import { positionField } from "./position.js";
import { choices, closeSheet, field, form, openSheet } from "./sheet.js";
import { ago, refresh, state } from "./state.js";
import { TRIAGES, byUrgency, named, symbol } from "./triage.js";

const ROWS_MAX = 200;
const UNSENT = "Not sent yet";
/** @type {[string, string][]} */
const STATUSES = [
  ["active", "Still on site"],
  ["rescued", "Rescued"],
  ["false-positive", "False alarm"],
];

const search = el("input", {
  type: "search",
  placeholder: "Search notes, ids and nodes",
  "aria-label": "Search",
  oninput: () => refresh(),
});
const rows = el("div", {});
const tally = el("div", { className: "tally" });
const panel = el("div", {}, el("h3", {}, "Still on site"), tally, search, rows);

/** @returns {HTMLElement} */
export function survivorList() {
  const all = byUrgency(state.survivors.values());
  const waiting = all.filter((survivor) => survivor.status === "active");
  fill(
    tally,
    TRIAGES.map((triage) => {
      const number = waiting.filter((survivor) => survivor.triage === triage).length;
      return el(
        "span",
        { className: number ? "" : "none" },
        symbol(triage),
        el("span", {}, el("b", {}, String(number)), triage),
      );
    }),
  );
  const wanted = search.value.trim().toLowerCase();
  const found = all.filter((it) =>
    `${it.note} ${it.id} ${it.reported_by} ${it.triage} ${it.has_left_node ? "" : UNSENT}`
      .toLowerCase()
      .includes(wanted),
  );
  fill(
    rows,
    wanted &&
      all.length > found.length &&
      hint(
        `The search hides ${all.length - found.length} of ${all.length}. `,
        button("Clear it", () => searchFor(""), "link"),
      ),
    found.slice(0, ROWS_MAX).map(survivorRow),
    found.length > ROWS_MAX &&
      hint(`${found.length - ROWS_MAX} more are not listed. Search to find them.`),
    found.length === 0 &&
      hint(all.length ? "Nobody matches the search." : "Nobody has been reported to this node."),
  );
  return panel;
}

/**
 * Narrows the list to the reports that have not left this node.
 * @returns {void}
 */
export function searchUnsent() {
  searchFor(UNSENT);
}

/**
 * @param {string} text
 * @returns {void}
 */
function searchFor(text) {
  search.value = text;
  refresh();
}

/**
 * @param {Survivor} survivor
 * @returns {HTMLElement}
 */
export function survivorRow(survivor) {
  const row = button(
    summary(survivor),
    () => openSurvivor(survivor.id),
    `row survivor ${survivor.status}`,
  );
  row.dataset.id = survivor.id;
  return row;
}

/** @returns {void} */
export function openReport() {
  // Made before sending, so that sending again after a lost reply makes no second survivor.
  const id = newId();
  const position = positionField();
  const fields = [triageChoices("Triage", true), position.element, noteField("")];
  const report = form("Save report", fields, async (values) => {
    await call("POST", "/v1/survivors", { id, ...values });
    toast(`Saved on ${state.status?.node}: ${values.triage}.`);
  });
  openSheet("Report a survivor", report, position.hooks);
}

/**
 * @param {string} id
 * @returns {void}
 */
export function openSurvivor(id) {
  const before = state.survivors.get(id);
  if (!before) return;
  const [now, history] = [el("div", { className: "row" }), el("div", {})];
  const position = positionField(before.position);
  const fields = [
    triageChoices("New assessment, if you have one", false),
    choices("Status", { name: "status" }, STATUSES, [before.status]),
    position.element,
    noteField(before.note),
  ];
  /** @type {Record<string, string>} */
  const unchanged = { status: before.status, position: before.position, note: before.note };
  const amend = form("Save changes", fields, async (values) => {
    // Only what this person changed is sent, so that others' changes meanwhile stand.
    const changes = Object.entries(values).filter(([name, value]) => value !== unchanged[name]);
    if (changes.length === 0) return;
    await call("PATCH", path`/v1/survivors/${id}`, Object.fromEntries(changes));
    toast(`Saved on ${state.status?.node}.`);
  });
  /** @type {Survivor | undefined} */
  let shown;
  const update = () => {
    const survivor = state.survivors.get(id);
    fill(now, survivor ? summary(survivor) : "This report has been merged with another.");
    if (survivor && survivor !== shown)
      showHistory(history, (shown = survivor)).catch(() => (shown = undefined));
  };
  // A stray tap on the map must not move a survivor, so it counts only while the field is empty.
  /** @type {(place: Place) => void} */
  const pick = (place) =>
    void (new FormData(amend).get("position") || position.hooks.pick?.(place));
  openSheet(`Survivor ${id}`, [now, history, amend], { ...position.hooks, pick, update });
  amend
    .querySelector(".hint")
    ?.replaceChildren("To move them, type over it, or empty it and tap the map.");
  reveal(before, true);
}

/**
 * @param {Survivor} survivor
 * @returns {Child}
 */
function summary(survivor) {
  const { status, source, confidence, uncertainty_m: uncertainty, duplicates } = survivor;
  const [reported, assessed] = [survivor.reported_at, survivor.assessed_at].map(ago);
  const alone = state.status?.members.length === 1;
  return [
    el(
      "span",
      { className: "line" },
      named(survivor.triage),
      status !== "active" && tag(new Map(STATUSES).get(status) ?? status, "done"),
      !survivor.has_left_node && !alone && tag(UNSENT, "warning"),
      survivor.disputed && tag("Assessments differ", "warning"),
      survivor.distrusted && tag("From a distrusted node", "warning"),
      source === "sensor" &&
        tag(`Sensor${confidence === null ? "" : `, ${Math.round(confidence * 100)} % sure`}`),
      duplicates.length > 0 && tag(`${duplicates.length + 1} reports`),
    ),
    survivor.note && el("span", { className: "note", dir: "auto" }, survivor.note),
    el(
      "span",
      { className: "hint" },
      `${survivor.position}${uncertainty ? ` ±${uncertainty} m` : ""} · id ${survivor.id}`,
      el("br", {}),
      `Reported ${reported} at ${survivor.reported_by}`,
      assessed !== reported && `, assessed ${assessed}`,
    ),
  ];
}

/**
 * @param {HTMLElement} parent
 * @param {Survivor} survivor
 * @returns {Promise<void>}
 */
async function showHistory(parent, { id, duplicates }) {
  /** @type {Assessment[]} */
  const history = await list(path`/v1/survivors/${id}/history`);
  const lines = history
    .reverse()
    .map(({ triage, source, node, at, replaced }) =>
      el(
        "p",
        { className: `line ${replaced ? "replaced" : ""}` },
        named(triage),
        el("span", { className: "hint" }, `${ago(at)}, by a ${source} at ${node}`),
        replaced && tag("Replaced"),
      ),
    );
  const undo = duplicates.map((duplicate) =>
    button(`Undo merge: ${duplicate} is another person`, async () => {
      await call("DELETE", path`/v1/survivors/${id}/duplicates/${duplicate}`);
      refresh("survivor");
      closeSheet();
    }),
  );
  fill(
    parent,
    el("h3", {}, `${capital(count(history.length, "assessment"))}, newest first`),
    lines,
    undo,
  );
}

/**
 * Nothing is chosen at first, so that no triage is recorded by default.
 * @param {string} legend
 * @param {boolean} required
 * @returns {HTMLElement}
 */
function triageChoices(legend, required) {
  return choices(
    legend,
    { name: "triage", required },
    TRIAGES.map((triage) => [triage, named(triage)]),
  );
}

/**
 * @param {string} value
 * @returns {HTMLElement}
 */
function noteField(value) {
  return field("Note", el("textarea", { name: "note", value, rows: 2, dir: "auto" }));
}

/**
 * A random id of the form that takes least airtime: 64 bits in Crockford's alphabet.
 * @returns {string}
 */
export function newId() {
  const digits = [...crypto.getRandomValues(new Uint8Array(13))];
  return digits
    .map((digit, index) => "0123456789abcdefghjkmnpqrstvwxyz"[digit & (index < 12 ? 31 : 30)])
    .join("");
}
