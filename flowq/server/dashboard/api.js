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
    throw new Error("The server does not answer.");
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

/** The address of a small picture of an asset. One that is no image, such as a video, shows its format. */
export function pictureOf(asset, size) {
  if (asset.width !== null) return thumbnail(asset.sha256, size);
  const label = String(asset.format).replace(/\W/g, "").toUpperCase();
  const text = `<text x="50" y="55" text-anchor="middle" font-family="sans-serif" font-size="14" fill="#888">${label}</text>`;
  return `data:image/svg+xml,${encodeURIComponent(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 100 100">${text}</svg>`)}`;
}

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
