// The nodes, the links and their budgets, and this page's own settings.

import { call, path, signIn } from "./api.js";
import { button, capital, el, hint, tag } from "./dom.js";
import { positionField } from "./position.js";
import { field, form, openSheet } from "./sheet.js";
import { refresh, state } from "./state.js";

const NOTATIONS = {
  dd: "Decimal degrees",
  ddm: "Degrees and minutes",
  dms: "Degrees, minutes and seconds",
  utm: "UTM",
  mgrs: "MGRS",
  usng: "USNG",
};

/** What a member's state means to a person. A silent node may be working well out of range. */
export const CONTACT = {
  alive: "in contact",
  suspect: "gone quiet",
  dead: "no contact",
  left: "shut down",
};

/** @returns {Child} */
export function networkList() {
  const { status } = state;
  if (!status) return null;
  return [
    status.warnings.map(({ message }) =>
      el("p", { className: "notice warning" }, capital(message)),
    ),
    el("h3", {}, "Links"),
    status.links.map(linkRow),
    el("h3", {}, "Nodes"),
    status.members.map((member) => memberRow(member, status)),
    el("h3", {}, "This page"),
    notationField(),
    button("Sign out", () => (signIn(""), location.reload())),
  ];
}

/**
 * The share of a radio's hourly airtime that is used, if the link has such a budget.
 * @param {Link} link
 * @returns {number | null}
 */
export function airtimeUsed({ details }) {
  return details.airtime_budget_seconds
    ? (details.airtime_used_seconds ?? 0) / details.airtime_budget_seconds
    : null;
}

/**
 * @param {Link} link
 * @returns {HTMLElement}
 */
function linkRow(link) {
  const { transport, neighbours, details } = link;
  const used = airtimeUsed(link);
  return el(
    "div",
    { className: "row" },
    el(
      "span",
      { className: "line" },
      el("b", {}, transport),
      details.ready === false && tag("Radio not ready", "danger"),
    ),
    hint(neighbours.length ? `Reaches ${neighbours.join(", ")}` : "Reaches nobody"),
    used !== null && [
      el("meter", { value: used, high: 0.8, optimum: 0, "aria-label": "Airtime used" }),
      `Radio budget: ${Math.round(used * 100)} % of this hour's ${Math.round(details.airtime_budget_seconds ?? 0)} s is used`,
      hint("It is spread over the hour, so after a burst messages wait even with budget left."),
    ],
  );
}

/**
 * @param {Status["members"][number]} member
 * @param {Status} status
 * @returns {HTMLElement}
 */
function memberRow({ name, state: contact }, status) {
  const placed = state.positions.some((position) => position.name === name);
  const running = state.demo?.nodes.find((node) => node.name === name)?.running;
  const power = () =>
    call("PUT", path`/v1/demo/nodes/${name}`, { running: !running }).then(() => refresh());
  return el(
    "div",
    { className: "row line node" },
    el("b", {}, name),
    name === status.node
      ? tag("This node")
      : tag(capital(CONTACT[contact]), contact === "alive" ? "" : "warning"),
    name === status.leader && tag("Leader"),
    el("span", { className: "spacer" }),
    button(placed ? "Move" : "Place", () => openPlacing(name)),
    running !== undefined &&
      name !== status.node &&
      button(running ? "Stop" : "Start", power, "demo"),
  );
}

/**
 * @param {string} name
 * @returns {void}
 */
function openPlacing(name) {
  const position = positionField();
  const place = form("Save position", position.element, (values) =>
    call("PUT", path`/v1/positions/${name}`, values),
  );
  openSheet(`Where is ${name}?`, place, position.hooks);
}

/** @returns {HTMLElement} */
function notationField() {
  const options = Object.entries(NOTATIONS).map(([value, name]) =>
    el("option", { value, selected: value === state.notation }, name),
  );
  const select = el("select", {}, options);
  select.onchange = () => {
    localStorage.setItem("notation", (state.notation = select.value));
    refresh("survivor");
  };
  return field("Show positions as", select);
}
