// What needs a person: conflicting decisions, differing assessments and likely duplicates.

import { call, path } from "./api.js";
import { button, el, hint, tag } from "./dom.js";
import { ago, refresh, state } from "./state.js";
import { survivorRow } from "./survivors.js";
import { byUrgency } from "./triage.js";

const ROWS_MAX = 50;

/** @returns {number} */
export function reviewCount() {
  return (
    state.conflicts.filter((it) => it.needs_review).length +
    disputed().length +
    state.suggestions.length
  );
}

/** @returns {Child} */
export function reviewList() {
  const conflicts = state.conflicts
    .filter((it) => it.class === "conflicting" || it.needs_review)
    .reverse();
  return [
    reviewCount() === 0 && hint("Nothing needs a person just now."),
    section(
      "Decisions that need a person",
      conflicts.filter((it) => it.needs_review),
      conflictRow,
    ),
    section(
      "Assessed differently at the same time: the most urgent stands until you reassess",
      disputed(),
      survivorRow,
    ),
    section("Possibly the same person", state.suggestions, suggestionRow),
    section(
      "Decisions that were overturned",
      conflicts.filter((it) => !it.needs_review),
      conflictRow,
    ),
  ];
}

/** @returns {Survivor[]} */
function disputed() {
  return byUrgency(
    [...state.survivors.values()].filter((it) => it.disputed && it.status === "active"),
  );
}

/**
 * @template Item
 * @param {string} title
 * @param {Item[]} items
 * @param {(item: Item) => Child} row
 * @returns {Child}
 */
function section(title, items, row) {
  const more = items.length - ROWS_MAX;
  return (
    items.length > 0 && [
      el("h3", {}, title),
      items.slice(0, ROWS_MAX).map(row),
      more > 0 && hint(`And ${more} more.`),
    ]
  );
}

/**
 * @param {Conflict} conflict
 * @returns {HTMLElement}
 */
function conflictRow({
  id,
  at,
  resource,
  winner,
  loser,
  needs_review: needed,
  reviewed_by: reviewer,
}) {
  const review = () => call("POST", path`/v1/audit/${id}/review`).then(() => refresh("conflict"));
  return el(
    "div",
    { className: "row", "data-id": id },
    el(
      "span",
      { className: "line" },
      el("b", {}, resource),
      needed && tag("Cannot be undone", "danger"),
      reviewer && tag(`Dealt with at ${reviewer}`, "done"),
    ),
    el("span", {}, `${winner} keeps it. ${loser} was also given it ${ago(at)}, and has lost it.`),
    needed && [
      hint(`Find out what ${loser} has already done.`),
      button("Mark as dealt with", review),
    ],
  );
}

/**
 * @param {Suggestion} suggestion
 * @returns {HTMLElement}
 */
function suggestionRow({ survivor, duplicate, distance_m: distance }) {
  /** @type {(method: string) => () => Promise<void>} */
  const answer = (method) => () =>
    call(method, path`/v1/survivors/${survivor}/duplicates/${duplicate}`).then(() =>
      refresh("survivor"),
    );
  const pair = [survivor, duplicate].map((id) => state.survivors.get(id));
  return el(
    "div",
    { className: "row pair", "data-id": `${survivor} ${duplicate}` },
    pair.map((it) => it && survivorRow(it)),
    hint(`${Math.round(distance)} m apart. Two people can lie this close. A merge can be undone.`),
    el(
      "span",
      { className: "line" },
      button("Two people", answer("DELETE")),
      button("One person: merge", answer("PUT")),
    ),
  );
}
