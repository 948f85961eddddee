// Talks to the server.

import {queryOf} from "./address.js";

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/g;
const TIMEOUT = 15_000;

let clockError = 0;

/** An integer that a double would round, as most 64-bit seeds are, becomes a string of its digits. */
export function parse(text) {
  const exact = token => (/^-?\d{16,}$/.test(token) && !Number.isSafeInteger(+token) ? `"${token}"` : token);
  return JSON.parse(/\d{16}/.test(text) ? text.replace(STRING_OR_NUMBER, exact) : text);
}

/** By the server's clock, in milliseconds. */
export function now() {
  return Date.now() + clockError;
}

/** `body` is sent as JSON, unless it is a file. The other options are the query. */
export async function request(path, {method = "GET", body, signal, timeout = TIMEOUT, ...query} = {}) {
  const isDocument = body !== undefined && !(body instanceof Blob);
  const options = {
    method,
    headers: {"X-Requested-With": "flowq", "Content-Type": `application/${isDocument ? "json" : "octet-stream"}`},
    body: isDocument ? JSON.stringify(body) : body,
    signal: AbortSignal.any([AbortSignal.timeout(timeout), signal ?? []].flat()),
  };
  let answer, text;
  try {
    answer = await fetch(`/api/${path}${queryOf(query)}`, options);
    text = await answer.text();
  } catch {
    signal?.throwIfAborted();
    throw Object.assign(new Error("The server does not answer."), {status: 0});
  }
  if (answer.status === 401) location.reload(); // Which shows the sign-in page at this address.
  const error = Date.parse(answer.headers.get("date")) - Date.now();
  clockError = Math.abs(error) > 5000 ? error : 0;
  const isJson = answer.headers.get("content-type")?.includes("json");
  if (answer.ok) return isJson ? parse(text) : null;
  const {error: message, code, problems} = isJson ? parse(text) : {};
  const fault = new Error(message ?? `The server answers with status ${answer.status}.`);
  throw Object.assign(fault, {status: answer.status, code, problems: problems ?? [fault.message]});
}

export const jobPath = id => `jobs/${encodeURIComponent(id)}`;
export const blob = sha256 => `/api/blobs/${encodeURIComponent(sha256)}`;
export const thumbnail = (sha256, size) => `${blob(sha256)}/thumbnail?size=${size}`;

/** Runs `work` now and after each pause, never twice at once and not while the tab is hidden. Returns a nudge. */
export function poll(work, pause, signal) {
  let timer,
    running = false,
    again = false;
  async function turn() {
    clearTimeout(timer);
    if (signal?.aborted || document.hidden) return;
    if (running) return void (again = true);
    running = true;
    try {
      await work();
    } finally {
      timer = setTimeout(turn, again ? 0 : pause());
      running = again = false;
    }
  }
  document.addEventListener("visibilitychange", turn, {signal});
  turn();
  return turn;
}

/** `work` never runs twice at once. Calls that come meanwhile share one more run, and wait for it. */
export function coalesced(work) {
  let last = Promise.resolve(),
    waiting = null;
  return () => {
    waiting ??= last.then(() => ((waiting = null), work()));
    last = waiting.catch(() => {});
    return waiting;
  };
}
