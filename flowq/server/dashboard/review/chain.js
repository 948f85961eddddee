// The chain of calls that made an image.

import {jobPath, request, thumbnail} from "../common/api.js";
import {facts, h, icon} from "../common/dom.js";
import {count, counted, entriesOf, keyOf, lastName} from "../common/format.js";

// An image that was regrouped in a large job needs that job's graph evaluated again.
const TIMEOUT = 600_000;
// Someone who steps through the images wants no chain of those that they pass.
const DEBOUNCE = 300;
const MOST_NEEDS = 12;

function imageIn(value) {
  if (value?.type === "image" && value.sha256) return value;
  return value && typeof value === "object" ? Object.values(value).map(imageIn).find(Boolean) : undefined;
}

/** Which items of a source the chain uses. */
function itemsOf(call, calls) {
  const keys = new Set(
    calls
      .flatMap(other => other.needs)
      .filter(need => need.call === call.id && need.key.length > call.key.length + (call.chunk !== null))
      .map(keyOf),
  );
  return keys.size > 2 ? `${count(keys.size)} items` : [...keys].map(key => `item ${key}`).join(", ");
}

function callView(call, calls, names) {
  const image = imageIn(call.outputs);
  const place = call.cached ? "from the cache" : call.worker ? `on ${call.worker}` : `in the ${call.runs_on}`;
  const needs = call.needs
    .slice(0, MOST_NEEDS)
    .map(need => [
      `${need.input} ←`,
      `${names.get(need.call) ?? need.call}${need.output && `.${need.output}`} ${keyOf(need)}`,
    ]);
  if (call.needs.length > MOST_NEEDS) needs.push(["", `and ${count(call.needs.length - MOST_NEEDS)} more`]);
  const outputs = entriesOf(call.outputs).map(([name, value]) => [`→ ${name}`, value]);
  const summary = h(
    "summary",
    h("i.dot", {"data-status": call.status, role: "img", "aria-label": call.status}),
    h(
      "span.about",
      h(
        "span.clip",
        h("strong", call.node),
        " ",
        h("span.mono", keyOf(call)),
        " ",
        h("span.mono.muted", itemsOf(call, calls)),
      ),
      h(
        "span.muted.clip",
        `${lastName(call.node_type)} · ${place}${call.attempts > 1 ? ` · ${counted(call.attempts, "attempt")}` : ""}`,
      ),
    ),
    image && h("img", {src: thumbnail(image.sha256, 96), alt: "", loading: "lazy"}),
    icon("right"),
  );
  const failure = call.error ? [["error", call.error]] : [];
  return h(
    "li",
    {"data-call": call.id},
    h(
      "details",
      summary,
      facts([["type", call.node_type], ...needs, ...entriesOf(call.inputs), ...outputs, ...failure]),
    ),
  );
}

export function chainView(id) {
  const element = h(".stack.tight");
  let leaving = new AbortController();

  async function trace(number, signal) {
    try {
      const {calls, truncated} = await request(`${jobPath(id)}/assets/${number}/chain`, {timeout: TIMEOUT, signal});
      const names = new Map(calls.map(call => [call.id, call.node]));
      element.replaceChildren(
        h(
          "ol.chain",
          calls.map(call => callView(call, calls, names)),
        ),
      );
      if (truncated)
        element.append(
          h("p.muted", `These are the nearest ${count(calls.length)} calls. The job's call graph has them all.`),
        );
    } catch (error) {
      if (!signal.aborted) element.replaceChildren(h("p.bad", {role: "alert"}, error.message));
    }
  }

  /** Null stops it. */
  function show(number) {
    leaving.abort();
    leaving = new AbortController();
    element.replaceChildren(h("p.muted", "Tracing…"));
    if (number !== null) setTimeout(trace, DEBOUNCE, number, leaving.signal);
  }

  return {element, show};
}
