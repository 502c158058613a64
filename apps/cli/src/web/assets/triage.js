// Each triage has its own shape and letter as well as its colour.

import { capital, el } from "./dom.js";

/** @type {Record<Triage, string>} In order of urgency. */
const LETTERS = {
  immediate: "I",
  delayed: "D",
  minor: "M",
  unknown: "?",
  expectant: "E",
  deceased: "†",
};

export const TRIAGES = /** @type {Triage[]} */ (Object.keys(LETTERS));

/**
 * @param {Triage} triage
 * @returns {HTMLElement}
 */
export function symbol(triage) {
  return el("span", { className: `symbol ${triage}`, "aria-hidden": "true" }, LETTERS[triage]);
}

/**
 * The symbol and the word.
 * @param {Triage} triage
 * @returns {Child}
 */
export function named(triage) {
  return [symbol(triage), el("b", {}, capital(triage))];
}

/**
 * Sorts those who still wait first, then by urgency, then by who has waited longest.
 * @param {Iterable<Survivor>} survivors
 * @returns {Survivor[]}
 */
export function byUrgency(survivors) {
  /** @type {(survivor: Survivor) => number} */
  const rank = ({ status, triage }) =>
    TRIAGES.indexOf(triage) + (status === "active" ? 0 : TRIAGES.length);
  /** @type {(a: string, b: string) => number} */
  const compare = (a, b) => Number(a > b) - Number(a < b);
  return [...survivors].sort(
    (a, b) => rank(a) - rank(b) || compare(a.reported_at, b.reported_at) || compare(a.id, b.id),
  );
}
