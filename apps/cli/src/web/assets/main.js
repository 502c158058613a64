// Puts the page together.

import { call, signIn } from "./api.js";
import { claimList } from "./claims.js";
import { button, byId, el, fill, hint, tag } from "./dom.js";
import { drawMap } from "./layers.js";
import { loadBasemap } from "./map.js";
import { networkList } from "./network.js";
import { contactSummary, notices } from "./notices.js";
import { reviewCount, reviewList } from "./review.js";
import { closeSheet, field, form, hooks, openSheet, scrollToMap } from "./sheet.js";
import { refresh, run, state } from "./state.js";
import { openReport, survivorList } from "./survivors.js";
import { zoneList } from "./zones.js";

/** @type {Record<string, () => Child>} */
const TABS = {
  Survivors: survivorList,
  Zones: zoneList,
  Claims: claimList,
  Review: reviewList,
  Network: networkList,
};
let tab = "Survivors";
let basemapAsked = false;

takeToken();
addEventListener("hashchange", takeToken);
byId("report").onclick = openReport;
run(render);

/** @returns {void} */
function render() {
  const { status, link } = state;
  document.body.className = link;
  byId("report").hidden = !status || link === "signed-out";
  fill(
    byId("notices"),
    notices((name) => (showTab(name), scrollToMap())),
  );
  if (link === "signed-out") return askForToken();
  if (!status) return;
  if (document.getElementById("token")) closeSheet();
  if (!basemapAsked) loadBasemap().catch(() => (basemapAsked = false));
  basemapAsked = true;

  document.title = `Muster ${status.node}`;
  fill(byId("node"), status.node);
  fill(byId("contact"), link === "live" ? contactSummary(status) : tag("Not live", "danger"));
  fill(byId("tabs"), Object.keys(TABS).map(tabButton));
  // The triage list keeps its own element, so that its search box keeps the cursor.
  const content = TABS[tab]?.();
  if (!(content instanceof Node && content.isConnected)) fill(byId("list"), content);
  hooks.update?.();
  drawMap();
}

/**
 * @param {string} name
 * @returns {HTMLElement}
 */
function tabButton(name) {
  const waiting = name === "Review" ? reviewCount() : 0;
  const element = button(
    [name, waiting > 0 && el("span", { className: "badge" }, String(waiting))],
    () => showTab(name),
  );
  element.ariaCurrent = String(name === tab);
  return element;
}

/**
 * @param {string} name
 * @returns {void}
 */
function showTab(name) {
  tab = name;
  closeSheet();
  byId("list").replaceChildren();
  render();
}

/**
 * Signs in with the token in the URL, and takes it out of the address bar and the history.
 * @returns {void}
 */
function takeToken() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  signIn(token);
  history.replaceState(null, "", location.pathname);
  refresh();
}

/** @returns {void} */
function askForToken() {
  if (document.getElementById("token")) return;
  const fields = [
    hint(
      "Open the address that the node printed when it started, or paste what is in its api.token file.",
    ),
    field("Token", el("input", { id: "token", name: "token", type: "password", required: true })),
  ];
  const submit = form("Sign in", fields, async ({ token = "" }) => {
    signIn(token);
    await call("GET", "/v1/status");
    state.link = "starting";
    refresh();
  });
  openSheet("Sign in", submit);
}
