// Claims on things that only one team can have.

import { Refusal, call, path } from "./api.js";
import { button, el, hint, tag, toast } from "./dom.js";
import { choices, field, form, openSheet } from "./sheet.js";
import { state } from "./state.js";

/** @type {Record<string, string>} */
const REFUSALS = {
  "no-quorum": "Not done: this node cannot reach enough of the others to decide.",
  "outcome-unknown":
    "Not known whether this was done: contact was lost midway. Look at the list before you act.",
};

/** @returns {Child} */
export function claimList() {
  return [
    button("Claim a resource", openClaim),
    state.claims.map(row),
    state.claims.length === 0 && hint("Nothing is claimed."),
    !state.status?.quorum &&
      hint("Nodes out of contact may have made claims that are not shown here."),
  ];
}

/**
 * @param {Claim} claim
 * @returns {HTMLElement}
 */
function row({ resource, holder, token, standing }) {
  const release = async () => {
    if (!confirm(`Release ${resource} from ${holder}?`)) return;
    await call("DELETE", path`/v1/claims/${resource}?token=${token}`).catch(explain);
  };
  const provisional = standing === "provisional";
  return el(
    "div",
    { className: "row claim", "data-token": String(token) },
    el(
      "span",
      { className: "line" },
      el("b", {}, resource),
      `held by ${holder}`,
      provisional ? tag("Provisional", "warning") : tag("Final"),
      el("span", { className: "spacer" }),
      button("Release", release),
    ),
    provisional &&
      hint("Another team may have been given it too. That is settled when the nodes meet."),
  );
}

/** @returns {void} */
function openClaim() {
  const fields = [
    field(
      "Resource",
      el("input", {
        name: "resource",
        required: true,
        placeholder: "crane",
        autocapitalize: "none",
      }),
    ),
    field(
      "For whom",
      el("input", {
        name: "holder",
        required: true,
        placeholder: "team-a",
        autocapitalize: "none",
      }),
    ),
    choices(
      "If too few nodes can be reached",
      { name: "provisional" },
      [
        ["false", "Do not claim"],
        ["true", "Claim provisionally"],
      ],
      ["false"],
    ),
  ];
  const claim = form("Claim", fields, async ({ resource = "", holder = "", provisional = "" }) => {
    const url = path`/v1/claims/${resource.trim()}?provisional=${provisional}`;
    const { standing } = await call("POST", url, { holder: holder.trim() }).catch(explain);
    if (standing === "final") toast(`${holder} has ${resource}. That is final.`);
    else toast(`${holder} has ${resource} provisionally. It can be overturned.`, "warning");
  });
  openSheet("Claim a resource", claim);
}

/**
 * @param {unknown} error
 * @returns {never}
 */
function explain(error) {
  const plain = error instanceof Refusal && REFUSALS[error.code ?? ""];
  throw plain ? new Error(plain) : error;
}
