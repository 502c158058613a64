// A form that takes the lists' place beside the map. Live updates never touch what is typed in it.

import { button, byId, describe, el } from "./dom.js";

/** @typedef {{pick?: (place: Place) => void, update?: () => void, close?: () => void}} Hooks */

/** @type {Hooks} What the open sheet does on a tap on the map, on news and on closing. */
export let hooks = {};
let edited = false;
byId("sheet").addEventListener("input", () => (edited = true));

/**
 * Whether the open sheet holds work that opening another would lose.
 * @returns {boolean}
 */
export function isInUse() {
  return edited || Boolean(hooks.pick && !hooks.update);
}

/**
 * @param {string} title
 * @param {Child} content
 * @param {Hooks} [own]
 * @returns {void}
 */
export function openSheet(title, content, own = {}) {
  closeSheet();
  hooks = own;
  const heading = el("h2", { tabIndex: -1 }, title);
  byId("sheet").replaceChildren(
    el("div", { className: "bar" }, heading, button("Close", closeSheet)),
    el("div", {}, content),
  );
  show(true);
  hooks.update?.();
  heading.focus({ preventScroll: true });
  byId("sheet").scrollTop = 0;
  scrollToMap();
}

/**
 * On a phone, scrolls past the notices or back from a long list, to the map and what is under it.
 * @returns {void}
 */
export function scrollToMap() {
  byId("map").scrollIntoView();
}

/** @returns {void} */
export function closeSheet() {
  hooks.close?.();
  hooks = {};
  edited = false;
  byId("sheet").replaceChildren();
  show(false);
}

/**
 * A form that closes its sheet when `submit` succeeds, and otherwise says why and keeps its input.
 * @param {string} action
 * @param {Child} fields
 * @param {(values: Record<string, string>, data: FormData) => Promise<unknown>} submit
 * @returns {HTMLFormElement}
 */
export function form(action, fields, submit) {
  const problem = el("p", { className: "notice danger", role: "alert", hidden: true });
  const send = el("button", { className: "primary" }, action);
  const element = el(
    "form",
    { autocomplete: "off" },
    fields,
    el("div", { className: "submit" }, problem, send),
  );
  element.onsubmit = async (event) => {
    event.preventDefault();
    send.disabled = true;
    try {
      const data = new FormData(element);
      await submit(
        Object.fromEntries([...data].map(([name, value]) => [name, String(value)])),
        data,
      );
      if (element.isConnected) closeSheet();
    } catch (error) {
      Object.assign(problem, { textContent: describe(error), hidden: false });
    }
    send.disabled = false;
  };
  return element;
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @returns {HTMLElement}
 */
export function field(label, control) {
  return el("label", { className: "field" }, el("span", {}, label), control);
}

/**
 * A group of large radio buttons or check boxes.
 * @param {string} legend
 * @param {{name: string, type?: string, required?: boolean}} input
 * @param {[string, Child][]} options
 * @param {string[]} [chosen]
 * @returns {HTMLElement}
 */
export function choices(legend, input, options, chosen = []) {
  const labels = options.map(([value, label]) =>
    el(
      "label",
      {},
      el("input", { type: "radio", ...input, value, checked: chosen.includes(value) }),
      label,
    ),
  );
  return el("fieldset", {}, el("legend", {}, legend), el("div", { className: "choices" }, labels));
}

/**
 * @param {boolean} open
 * @returns {void}
 */
function show(open) {
  byId("sheet").hidden = !open;
  byId("list").hidden = byId("tabs").hidden = open;
  byId("map").classList.toggle("picking", Boolean(hooks.pick));
}
