// What a person must know before trusting the map, in plain words above it.

import { call } from "./api.js";
import { button, count, el, tag } from "./dom.js";
import { airtimeUsed } from "./network.js";
import { refresh, state } from "./state.js";
import { searchUnsent } from "./survivors.js";

const NAMES_MAX = 6;
const AIRTIME_HIGH = 0.8;

/**
 * @param {(tab: string) => void} showTab
 * @returns {Child}
 */
export function notices(showTab) {
  const { status, link, heard } = state;
  const demo = state.demo && demoNotice(state.demo, status?.node);
  if (link === "lost") {
    const since = heard ? ` What you see is from ${heard.toLocaleTimeString()}.` : "";
    return [
      demo,
      notice(
        "danger",
        "This page cannot reach its node.",
        `Nothing can be saved.${since} Still trying.`,
      ),
    ];
  }
  if (!status || link !== "live") return null;

  const unsent =
    status.members.length > 1
      ? [...state.survivors.values()].filter((it) => !it.has_left_node).length
      : 0;
  const claims = state.claims.filter((claim) => claim.standing === "provisional").length;
  const zones = state.zones.filter(
    (zone) => zone.standing === "provisional" && zone.status === "open",
  ).length;
  const provisional = [
    claims && count(claims, "claim"),
    zones && count(zones, "zone assignment"),
  ].filter(Boolean);
  const conflicts = state.conflicts.filter((conflict) => conflict.needs_review).length;
  const airtime = Math.max(0, ...status.links.map((it) => airtimeUsed(it) ?? 0));
  /** @type {(tab: string) => HTMLElement} */
  const show = (tab) => button(`See ${tab.toLowerCase()}`, () => showTab(tab), "link");
  return [
    demo,
    contactNotice(status),
    unsent > 0 &&
      notice(
        "warning",
        `${count(unsent, "report has", "reports have")} not left this node.`,
        "Nobody else knows yet. If it is urgent, pass it on by voice. ",
        button("See which", () => (searchUnsent(), showTab("Survivors")), "link"),
      ),
    provisional.length > 0 &&
      notice(
        "warning",
        `Provisional: ${provisional.join(" and ")}.`,
        "That can be overturned. ",
        show(claims ? "Claims" : "Zones"),
      ),
    conflicts > 0 &&
      notice(
        "danger",
        `${count(conflicts, "conflict needs", "conflicts need")} a person.`,
        show("Review"),
      ),
    airtime >= AIRTIME_HIGH &&
      notice(
        "warning",
        `The radio has used ${Math.round(airtime * 100)} % of this hour's airtime.`,
        "Messages may wait.",
      ),
    status.warnings.length > 0 &&
      notice("", `This node has ${count(status.warnings.length, "warning")}.`, show("Network")),
  ];
}

/**
 * How many of the other nodes are in contact, for the header.
 * @param {Status} status
 * @returns {Child}
 */
export function contactSummary(status) {
  if (isCutOff(status)) return tag("Cut off", "danger");
  const { members, node } = status;
  const others = members.filter((member) => member.name !== node);
  const alive = others.filter((member) => member.state === "alive").length;
  return others.length
    ? `In contact with ${alive} of ${count(others.length, "other node")}`
    : "The only node";
}

/**
 * @param {Status} status
 * @returns {Status["members"]}
 */
function expected({ members, node }) {
  return members.filter((member) => member.name !== node && member.state !== "left");
}

/**
 * @param {Status} status
 * @returns {boolean}
 */
function isCutOff(status) {
  const others = expected(status);
  const unlinked = status.links.every((link) => link.neighbours.length === 0);
  return others.length > 0 && (unlinked || others.every((member) => member.state !== "alive"));
}

/**
 * @param {Status} status
 * @returns {Child}
 */
function contactNotice(status) {
  const { quorum } = status;
  const silent = expected(status)
    .filter((member) => member.state !== "alive")
    .map((member) => member.name);
  const decisions = quorum ? "" : " No final decision can be made from here.";
  if (isCutOff(status)) {
    return notice(
      "danger",
      "This node is cut off.",
      `Reports are saved here and sent when contact returns. You are not seeing others' news.${decisions}`,
    );
  }
  if (silent.length === 0)
    return !quorum && notice("warning", decisions.trim(), "Reports still spread.");
  const names = silent.length > NAMES_MAX ? count(silent.length, "node") : silent.join(", ");
  return notice(
    quorum ? "warning" : "danger",
    `No contact with ${names}.`,
    `Their news is missing here, and ours there.${decisions}`,
  );
}

/**
 * @param {Demo} demo
 * @param {string | undefined} node
 * @returns {HTMLElement}
 */
function demoNotice({ nodes }, node) {
  /** @type {(side: (string | undefined)[]) => () => Promise<void>} */
  const split = (side) => () => call("PUT", "/v1/demo/split", { side }).then(() => refresh());
  const half = [node, ...nodes.map((it) => it.name).filter((name) => name !== node)].slice(
    0,
    Math.floor(nodes.length / 2),
  );
  const controls = nodes.some((it) => it.cut_off)
    ? button("Heal the network", split([]), "demo")
    : nodes.length > 1 && [
        button(`Cut off ${node}`, split([node]), "demo"),
        half.length > 1 && button("Split in two", split(half), "demo"),
      ];
  return notice("demo", "Demo: all data is simulated.", controls);
}

/**
 * @param {string} tone
 * @param {string} headline
 * @param {Child[]} rest
 * @returns {HTMLElement}
 */
function notice(tone, headline, ...rest) {
  return el("p", { className: `notice ${tone}` }, el("b", {}, headline), " ", rest);
}
