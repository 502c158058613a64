// What the node knows, kept up to date. An event marks something stale, and one loop reads it again.

import { Refusal, call, find, follow, list, path } from "./api.js";

const STATUS_INTERVAL_MS = 1500;
/** The least time between two rounds of reading, which gathers a burst of events into one. */
const GATHER_MS = 150;
/** With more stale survivors than this, the whole list is read. */
const SINGLY_MAX = 12;

export const state = {
  /** @type {Status | null} */ status: null,
  /** @type {Map<string, Survivor>} */ survivors: new Map(),
  /** @type {Zone[]} */ zones: [],
  /** @type {Feature[]} */ markers: [],
  /** @type {(Place & {name: string})[]} */ positions: [],
  /** @type {Claim[]} */ claims: [],
  /** @type {Conflict[]} */ conflicts: [],
  /** @type {Suggestion[]} */ suggestions: [],
  /** @type {Demo | null} */ demo: null,
  /** @type {"starting" | "live" | "lost" | "signed-out"} */ link: "starting",
  /** @type {Date | null} When the node last answered. */ heard: null,
  notation: localStorage.getItem("notation") ?? "dd",
};

/** How to read what each kind of event is about. */
const readers = {
  survivor: async () => {
    const all = await list("/v1/survivors", { notation: state.notation });
    state.survivors = new Map(all.map((survivor) => [survivor.id, survivor]));
  },
  suggestion: async () => (state.suggestions = await list("/v1/duplicates")),
  zone: async () => (state.zones = await list("/v1/zones")),
  marker: async () => (state.markers = await list("/v1/markers")),
  node: async () => (state.positions = await list("/v1/positions")),
  claim: async () => (state.claims = await list("/v1/claims")),
  conflict: async () => (state.conflicts = await list("/v1/audit", { conflicts: "true" })),
  demo: async () => (state.demo = await find("/v1/demo")),
};

/** @type {Set<string>} */
const stale = new Set();
/** @type {Set<string>} */
const staleSurvivors = new Set();
/** @type {AbortController | null} */
let stream = null;
let wake = () => {};

/**
 * Has some kinds of things read again at once, or just the status.
 * @param {string[]} kinds
 * @returns {void}
 */
export function refresh(...kinds) {
  kinds.forEach((kind) => stale.add(kind));
  wake();
}

/**
 * Keeps the state current for as long as the page is open.
 * @param {() => void} render
 * @returns {Promise<void>}
 */
export async function run(render) {
  for (;;) {
    const woken = new Promise((resolve) => (wake = () => resolve(null)));
    try {
      await read();
      Object.assign(state, { link: "live", heard: new Date() });
    } catch (error) {
      state.link = error instanceof Refusal && error.status === 401 ? "signed-out" : "lost";
      stream?.abort();
      stream = null;
    }
    render();
    await sleep(GATHER_MS);
    await Promise.race([woken, sleep(STATUS_INTERVAL_MS)]);
  }
}

/**
 * How long ago something was by mesh time, which this device's clock need not share.
 * @param {string} time
 * @returns {string}
 */
export function ago(time) {
  const minutes = Math.floor(
    ((state.status?.clock.time_ms ?? Date.now()) - Date.parse(time)) / 60_000,
  );
  if (minutes < -1 || minutes > 366 * 24 * 60) return "at an unknown time";
  if (minutes < 1) return "just now";
  if (minutes < 120) return `${minutes} min ago`;
  return minutes < 48 * 60
    ? `${Math.floor(minutes / 60)} h ago`
    : `${Math.floor(minutes / 1440)} days ago`;
}

/** @returns {Promise<void>} */
async function read() {
  const before = JSON.stringify(state.status?.sync.unsent);
  /** @type {Status} */
  const status = await call("GET", "/v1/status");
  state.status = status;
  if (!stream) listen();
  if (state.demo) stale.add("demo");
  // No event says that a report has left, or that someone elsewhere has reviewed a conflict.
  if (before !== JSON.stringify(status.sync.unsent) || !status.sync.unsent.safety) {
    state.survivors.forEach((it) => it.has_left_node || staleSurvivors.add(it.id));
  }
  if (state.conflicts.some((conflict) => conflict.needs_review)) stale.add("conflict");

  const [ids, kinds] = [[...staleSurvivors], new Set(stale)];
  staleSurvivors.clear();
  stale.clear();
  if (ids.length > SINGLY_MAX) kinds.add("survivor");
  if (ids.length > 0 || kinds.has("survivor")) kinds.add("suggestion");
  const lists = Object.entries(readers).filter(([kind]) => kinds.has(kind));
  await Promise.all([
    ...lists.map(([, reader]) => reader()),
    ...(kinds.has("survivor") ? [] : ids.map(readSurvivor)),
  ]);
}

/**
 * @param {string} id
 * @returns {Promise<void>}
 */
async function readSurvivor(id) {
  /** @type {Survivor | null} */
  const survivor = await find(path`/v1/survivors/${id}?notation=${state.notation}`);
  const regrouped =
    String(survivor?.duplicates) !== String(state.survivors.get(id)?.duplicates ?? []);
  if (!survivor || survivor.duplicate_of || regrouped) refresh("survivor");
  else state.survivors.set(id, survivor);
}

/**
 * Everything is read once the stream is open, so that no change falls between the two.
 * @returns {void}
 */
function listen() {
  const own = (stream = new AbortController());
  const following = follow(own.signal, (name, data) => {
    if (name === "ready" || name === "reset") return refresh(...Object.keys(readers));
    if (name === "survivor") staleSurvivors.add(data.id);
    else if (name in readers) stale.add(name);
    else if (name !== "member" && name !== "leader") return;
    wake();
  });
  following.catch(() => {}).finally(() => stream === own && (stream = null));
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
