// What the slots are drawing now: step counts and previews from the job's event stream.

import {jobPath, parse} from "../common/api.js";
import {bar, h, keyedList, setText} from "../common/dom.js";
import {count, keyOf, shortened} from "../common/format.js";

const MOST = 12;
const FORGOTTEN_AFTER = 30_000;
// A job of quick items says this thousands of times a second, and it only ever ends a preview.
const ENDING = /^\{"type": ?"(generation_complete|item_failed)"/;

function card(work) {
  const [picture, steps, words] = [h("span.picture"), h("span.muted.clip"), h("span.clip")],
    progress = bar("Steps");
  const image = h("img.loaded", {alt: "Preview"});
  const element = h(".preview", picture, h("span.about", h("strong.clip", work.label), steps, words, progress.element));
  return {
    element,
    update(work) {
      if (work.uri && image.getAttribute("src") !== work.uri) ((image.src = work.uri), picture.append(image));
      setText(words, work.text ?? "");
      setText(steps, work.total ? `step ${count(work.progress)} of ${count(work.total)}` : "running");
      progress.update({done: work.progress}, work.total);
    },
  };
}

export function previews(id, signal) {
  const element = h(".previews", {hidden: true, role: "group", "aria-label": "In progress", tabindex: 0});
  const show = keyedList(element, work => work.key, card),
    running = new Map();
  let source = null,
    job = null,
    timer = 0;

  function draw() {
    timer = 0;
    for (const [key, work] of running) if (Date.now() - work.lastSeen > FORGOTTEN_AFTER) running.delete(key);
    show([...running.values()]);
    // Once there, it stays for as long as the job runs, so that the gallery below does not jump.
    element.hidden = !source || (element.hidden && !running.size);
  }

  function onMessage({data}) {
    if (!running.size && ENDING.test(data)) return;
    const event = parse(data),
      key = JSON.stringify([event.node_id, event.key]);
    const isPreview = event.type === "output_update" && event.output_name === "preview" && "attempt" in event;
    if (event.type === "generation_complete" || event.type === "item_failed") running.delete(key);
    else if ((isPreview || event.type === "node_progress") && (running.has(key) || running.size < MOST)) {
      const work = running.get(key) ?? {key, label: `${event.node_id} ${keyOf(event)}`};
      if (!isPreview) Object.assign(work, {progress: event.progress, total: event.total});
      else if (typeof event.value === "string") work.text = shortened(event.value, 200);
      else if (/^data:image\/(jpeg|png|webp);base64,/.test(event.value?.uri)) work.uri = event.value.uri;
      running.set(key, Object.assign(work, {lastSeen: Date.now()}));
    } else return;
    timer ||= setTimeout(draw, 100);
  }

  /** A browser has six connections to a server, so a hidden tab gives its own back. */
  function connect() {
    const wanted = job?.status === "running" && !document.hidden && !signal.aborted;
    if (source && (!wanted || source.readyState === EventSource.CLOSED)) {
      source.close();
      source = null;
      running.clear();
    }
    if (wanted && !source) {
      source = new EventSource(`/api/${jobPath(id)}/events?after=${job.last_seq}`);
      source.addEventListener("message", onMessage);
    }
    draw();
  }

  document.addEventListener("visibilitychange", connect, {signal});
  signal.addEventListener("abort", connect);
  return {element, update: latest => ((job = latest), connect())};
}
