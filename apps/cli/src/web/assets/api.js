// The node's HTTP API. The token travels in a header, so no other site can act with it.

const TIMEOUT_MS = 15_000;
/** The node says something on an event stream every 15 seconds. */
const SILENCE_MS_MAX = 40_000;
const PAGE_ITEMS = 10_000;

/** A reply with an error status. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {{code?: string, message?: string}} [error]
   */
  constructor(status, error) {
    super(error?.message ?? `the node answered ${status}`);
    this.status = status;
    this.code = error?.code;
  }
}

/**
 * Keeps a token for later visits, or forgets it.
 * @param {string} token
 * @returns {void}
 */
export function signIn(token) {
  localStorage.setItem("token", token);
}

/**
 * A path whose every inserted value is escaped.
 * @param {TemplateStringsArray} parts
 * @param {(string | number)[]} values
 * @returns {string}
 */
export function path(parts, ...values) {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

/**
 * @param {string} url
 * @param {RequestInit} [init]
 * @returns {Promise<Response>}
 */
export async function request(url, init) {
  const token = (localStorage.getItem("token") ?? "").replace(/[^!-~]/g, "");
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const response = await fetch(url, { signal, ...init, headers }).catch(() => {
    throw new Error("the node did not answer, so this may not have been saved; try again");
  });
  if (response.ok) return response;
  throw new Refusal(response.status, (await response.json().catch(() => ({}))).error);
}

/**
 * @param {string} method
 * @param {string} url
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function call(method, url, body) {
  return (await request(url, { method, body: body && JSON.stringify(body) })).json();
}

/**
 * What a route gives, or null where it answers "not found".
 * @param {string} url
 * @returns {Promise<any>}
 */
export function find(url) {
  return call("GET", url).catch((error) => {
    if (error instanceof Refusal && error.status === 404) return null;
    throw error;
  });
}

/**
 * Every item of a list.
 * @param {string} url
 * @param {Record<string, string>} [query]
 * @returns {Promise<any[]>}
 */
export async function list(url, query = {}) {
  const parameters = new URLSearchParams({ ...query, limit: String(PAGE_ITEMS) });
  const items = [];
  for (;;) {
    const page = await call("GET", `${url}?${parameters}`);
    items.push(...page.items);
    if (!page.next) return items;
    parameters.set("after", page.next);
  }
}

/**
 * Passes on server-sent events until the stream ends. EventSource cannot send the token.
 * @param {AbortSignal} signal
 * @param {(name: string, data: any) => void} handle
 * @returns {Promise<void>}
 */
export async function follow(signal, handle) {
  const { body } = await request("/v1/events", { signal });
  const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; reader && !(chunk = await readOrGiveUp(reader)).done; ) {
    const events = (rest + chunk.value).split("\n\n");
    rest = events.pop() ?? "";
    for (const lines of events.map((event) => event.split("\n"))) {
      const [name, data] = ["event: ", "data: "].map((start) =>
        lines.find((line) => line.startsWith(start))?.slice(start.length),
      );
      if (name && data) handle(name, JSON.parse(data));
    }
  }
}

/**
 * A connection can die without a word, as when a phone moves to another access point.
 * @param {ReadableStreamDefaultReader<string>} reader
 * @returns {Promise<ReadableStreamReadResult<string>>}
 */
function readOrGiveUp(reader) {
  const timer = setTimeout(() => reader.cancel(), SILENCE_MS_MAX);
  return reader.read().finally(() => clearTimeout(timer));
}
