// Building blocks. Every string becomes a text node, so users' text can never become markup.

/**
 * Makes an element. Properties are set on the object, and those with a hyphen as attributes.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]> & Record<`${string}-${string}`, string>} properties
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, properties, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) element.setAttribute(name, String(value));
    else Object.assign(element, { [name]: value });
  }
  element.append(...flatten(children));
  return element;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Replaces an element's children unless they would look the same, so that a live update takes no
 * button from under a finger. Buttons that look the same must then do the same.
 * @param {HTMLElement} parent
 * @param {Child[]} children
 * @returns {void}
 */
export function fill(parent, ...children) {
  const fresh = el("div", {}, children);
  const old = [...parent.childNodes];
  [...fresh.childNodes].forEach((child, index) => {
    const present = old[index];
    if (!present) parent.append(child);
    else if (!present.isEqualNode(child)) present.replaceWith(child);
    old[index] = child;
  });
  while (parent.childNodes.length > flatten(children).length) parent.lastChild?.remove();
}

/**
 * A button that is disabled while its action runs, and that shows the action's failure.
 * @param {Child} label
 * @param {() => unknown} action
 * @param {string} [className]
 * @returns {HTMLButtonElement}
 */
export function button(label, action, className = "") {
  const element = el("button", { type: "button", className }, label);
  element.onclick = async () => {
    element.disabled = true;
    try {
      await action();
    } catch (error) {
      toast(describe(error), "danger");
    }
    element.disabled = false;
  };
  return element;
}

/**
 * @param {string} label
 * @param {string} [tone]
 * @returns {HTMLElement}
 */
export function tag(label, tone = "") {
  return el("span", { className: `tag ${tone}` }, label);
}

/**
 * @param {Child[]} children
 * @returns {HTMLElement}
 */
export function hint(...children) {
  return el("p", { className: "hint" }, children);
}

const TOAST_MS = 8000;
let toastTimer = 0;

/**
 * Shows the outcome of an action for a while.
 * @param {string} message
 * @param {string} [tone]
 * @returns {void}
 */
export function toast(message, tone = "") {
  const element = Object.assign(byId("toast"), {
    className: tone,
    textContent: message,
    hidden: false,
  });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), TOAST_MS);
}

/**
 * @param {unknown} error
 * @returns {string}
 */
export function describe(error) {
  return capital(error instanceof Error ? error.message : String(error));
}

/**
 * @param {string} text
 * @returns {string}
 */
export function capital(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Such as "1 report" or "2 reports".
 * @param {number} number
 * @param {string} one
 * @param {string} [several]
 * @returns {string}
 */
export function count(number, one, several = `${one}s`) {
  return `${number} ${number === 1 ? one : several}`;
}

/**
 * @param {Child[]} children
 * @returns {(Node | string)[]}
 */
function flatten(children) {
  return children.flatMap((child) =>
    Array.isArray(child) ? flatten(child) : child ? [child] : [],
  );
}
