// One image, large, with its settings and the chain of calls that made it.

import {blob, jobPath, pictureOf, request, thumbnail} from "./api.js";
import {facts, h, icon, iconButton, setText} from "./dom.js";
import {count, counted, entriesOf, keyOf, lastName, valueOf} from "./format.js";
import {captionOf} from "./gallery.js";

// An image that was regrouped in a large job needs that job's graph evaluated again.
const CHAIN_TIMEOUT = 600_000;
const SHOWN_AS_THEY_ARE = ["png", "jpeg", "webp", "gif"];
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

function settingsOf(asset) {
  const {prompt, width, height, ...rest} = asset.metadata;
  const sides = asset.width === null ? "" : `${asset.width} × ${asset.height} · `;
  const size = `${sides}${String(asset.format).toUpperCase()} · ${count(Math.ceil(asset.size / 1000))} kB`;
  return [
    h("p.prompt", {dir: "auto"}, prompt ? valueOf(prompt) : captionOf(asset)),
    facts([...entriesOf(rest), ["file", size]]),
  ];
}

export function imageDetail(id, link, numbering, closedAt) {
  const [stage, title, about, chain] = [h(".stage"), h("h2", {id: "image-title"}), h(".stack"), h(".stack.tight")];
  const original = h("a.button.bare", {"aria-label": "Download", title: "Download"}, icon("download"));
  const newer = iconButton("left", "Newer image", () => move(1)),
    older = iconButton("right", "Older image", () => move(-1));
  const close = iconButton("close", "Close", () => element.close());
  const element = h(
    "dialog.detail",
    {"aria-labelledby": "image-title", onkeydown, onclose, onclick},
    stage,
    h(
      ".panel",
      {tabindex: 0},
      h(".line", title, h(".actions", newer, older, original, close)),
      about,
      h("h3", "What made it"),
      chain,
    ),
  );
  let current = null,
    latest = 0;
  close.autofocus = true;

  function move(by) {
    const rank = numbering.count(current) + by;
    if (rank >= 1 && rank <= numbering.count(latest)) location.replace(`${link}/images/${numbering.number(rank)}`);
  }

  function onkeydown(event) {
    const by = {ArrowLeft: 1, ArrowRight: -1}[event.key];
    if (by && !event.altKey && !event.metaKey) (event.preventDefault(), move(by));
  }

  function onclick(event) {
    if (event.target === element) element.close();
  }

  function onclose() {
    if (current === null || element.open) return;
    const last = current;
    current = null;
    location.replace(link);
    closedAt(last);
  }

  async function fill(number) {
    const path = `${jobPath(id)}/assets/${number}`,
      asset = await request(path);
    if (number !== current) return;
    const src = SHOWN_AS_THEY_ARE.includes(asset.format) ? blob(asset.sha256) : pictureOf(asset, 1024);
    stage.replaceChildren(h("img", {src, alt: captionOf(asset)}));
    Object.assign(original, {href: blob(asset.sha256), download: `${id}-${number}.${asset.format}`});
    about.replaceChildren(...settingsOf(asset));
    const {calls, truncated} = await request(`${path}/chain`, {timeout: CHAIN_TIMEOUT});
    if (number !== current) return;
    const names = new Map(calls.map(call => [call.id, call.node]));
    chain.replaceChildren(
      h(
        "ol.chain",
        calls.map(call => callView(call, calls, names)),
      ),
    );
    if (truncated)
      chain.append(
        h("p.muted", `These are the nearest ${count(calls.length)} calls. The job's call graph has them all.`),
      );
  }

  function show(number) {
    if (number === current) return;
    current = number;
    if (number === null) return element.close();
    setText(title, `Image ${count(number)}`);
    chain.replaceChildren(h("p.muted", "Tracing…"));
    if (!element.open) (stage.replaceChildren(), about.replaceChildren(), element.showModal());
    fill(number).catch(
      error => number === current && chain.replaceChildren(h("p.bad", {role: "alert"}, error.message)),
    );
  }

  return {element, show, update: job => (latest = job.assets)};
}
