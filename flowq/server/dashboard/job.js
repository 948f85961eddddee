// One job: its progress and controls, its graph, and below them its images or its failures.

import {jobLink} from "./address.js";
import {jobPath, poll, request} from "./api.js";
import {imageDetail} from "./detail.js";
import {bar, h, icon, notices, setStatus, setText, stat} from "./dom.js";
import {failureList} from "./failures.js";
import {ago, count, duration, percent, rate} from "./format.js";
import {gallery} from "./gallery.js";
import {graphView} from "./graph.js";
import {Numbering} from "./numbering.js";
import {isActive, paceOf, reasonsToWait, statusLabel} from "./pace.js";
import {previews} from "./previews.js";
import {priorityControl} from "./priority.js";

export function jobPage(farm, signal, {parts: [, id]}) {
  const path = jobPath(id),
    link = jobLink(id),
    numbering = new Numbering(id);
  let job = null,
    refusal = "",
    missing = "",
    tab = "images",
    drawnWorkflow = null,
    drawnAt = null;

  const [title, status, when, alerts] = [
    h("h1.clip", {dir: "auto"}, id),
    h("span.status"),
    h("span"),
    h(".stack.tight", {role: "status"}),
  ];
  const action = (name, label, verb) => h("button.button", {hidden: true, onclick: () => act(verb)}, icon(name), label);
  const buttons = {
    pause: action("pause", "Pause", "pause"),
    resume: action("play", "Resume", "resume"),
    cancel: action("stop", "Cancel", "cancel"),
  };
  const priority = priorityControl(farm, () => refresh());
  const download = h(
    "a.button",
    {href: `/api/${path}/call-graph`, download: `${id}-calls.json`},
    icon("download"),
    "Call graph",
  );
  const stats = {
    done: stat("Done"),
    rate: stat("Rate"),
    left: stat("Time left"),
    elapsed: stat("Elapsed"),
    failed: stat("Failed"),
  };
  const progress = bar("Progress"),
    showAlerts = notices(alerts),
    graph = graphView();
  const live = previews(id, signal),
    images = gallery(link, numbering, signal),
    failures = failureList(path, () => act("resume"));
  const detail = imageDetail(id, link, numbering, number => images.focus(number));
  const counts = {images: h("span.count"), failures: h("span.count")};
  const tabs = {
    images: h("a", {href: link}, "Images", counts.images),
    failures: h("a", {href: `${link}/failures`}, "Failures", counts.failures),
  };
  const imagesPanel = h(".stack", live.element, images.element);
  const body = h(
    ".stack",
    {hidden: true},
    h(
      ".card.overview",
      h(
        ".stats",
        Object.values(stats).map(one => one.element),
      ),
      progress.element,
      graph.element,
    ),
    h(".tabs", h("nav", {"aria-label": "Results"}, Object.values(tabs)), images.tools),
    imagesPanel,
    failures.element,
  );
  const heading = h(
    ".heading",
    h(".about", h(".line.start", title, status), h("p.muted", h("span.mono", id), when)),
    h(".actions", Object.values(buttons), priority.element, download),
  );

  async function act(verb) {
    for (const button of Object.values(buttons)) button.ariaDisabled = "true";
    try {
      await request(`${path}/${verb}`, {method: "POST"});
      refusal = "";
    } catch (error) {
      refusal = error.message;
    }
    for (const button of Object.values(buttons)) button.ariaDisabled = null;
    refresh();
    farm.refresh();
  }

  function showAll() {
    const faults = [missing, refusal, job && !/^[\d,]+ items? failed\.$/.test(job.error) && job.error].filter(Boolean);
    const waits = job && !missing ? reasonsToWait(job, farm) : [];
    showAlerts([...faults.map(text => ({kind: "bad", text})), ...waits.map(text => ({kind: "warn", text}))]);
    body.hidden = download.hidden = priority.element.hidden = status.hidden = !job || Boolean(missing);
    if (body.hidden) return;
    showFigures(paceOf(job));
    priority.update(job);
    const active = isActive(job);
    buttons.pause.hidden = !farm.mayWrite || !active || Boolean(job.request);
    buttons.resume.hidden = !farm.mayWrite || active || job.status === "completed";
    buttons.cancel.hidden = !farm.mayWrite || !(active || job.status === "paused") || job.request === "cancel";
    setText(counts.images, count(numbering.count(job.assets)));
    setText(counts.failures, count(job.failures));
    counts.failures.classList.toggle("bad", job.failures > 0);
    for (const [name, element] of Object.entries(tabs)) element.ariaCurrent = name === tab ? "page" : null;
    imagesPanel.hidden = images.tools.hidden = tab !== "images";
    failures.element.hidden = tab !== "failures";
    live.update(job);
    images.update(job);
    detail.update(job);
    if (tab === "failures") failures.update(job, farm.mayWrite);
  }

  function showFigures(pace) {
    const share = pace.total ? percent(pace.settled / pace.total) : "";
    document.title = `${job.status === "running" && share ? share : job.status} · ${job.name || id} · flowq`;
    setText(title, job.name || id);
    setStatus(status, job.status, statusLabel(job));
    setText(when, ` · submitted ${ago(job.created_at)}${job.run > 1 ? ` · run ${job.run}` : ""}`);
    stats.done.update(count(pace.done), pace.total === null ? "" : `of ${count(pace.total)}`);
    stats.rate.update(...(pace.rate ? rate(pace.rate) : ["–"]));
    stats.left.update(pace.left === null ? "–" : duration(pace.left));
    stats.elapsed.update(pace.elapsed === null ? "–" : duration(pace.elapsed));
    stats.failed.update(count(job.failures));
    stats.failed.element.classList.toggle("bad", job.failures > 0);
    progress.update(pace, pace.total, job.status);
  }

  async function read() {
    try {
      const latest = await request(path);
      await numbering.follow(latest);
      if (signal.aborted) return;
      [job, missing] = [latest, ""];
      showAll();
      if (latest.workflow_id !== drawnWorkflow) {
        graph.draw(await request(`${path}/graph`));
        drawnWorkflow = latest.workflow_id;
      }
      const moment = JSON.stringify([job.last_seq, job.progress]);
      if (moment !== drawnAt) graph.update(job, await request(`${path}/node-statuses`));
      drawnAt = moment;
    } catch (error) {
      // Of any other trouble, the frame tells.
      if (error.status === 404 && !signal.aborted) ((missing = error.message), showAll());
    }
  }

  function go({parts: [, , section, number]}) {
    tab = section === "failures" ? "failures" : "images";
    showAll();
    detail.show(section === "images" && /^[1-9]\d{0,14}$/.test(number) ? Number(number) : null);
  }

  const refresh = poll(read, () => (job && !isActive(job) ? 3000 : 1000), signal);
  return {element: h(".stack", heading, alerts, body, detail.element), update: showAll, go};
}
