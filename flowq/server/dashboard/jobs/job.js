// One job: its progress and controls, its graph, and below them its images, their comparison or its failures.

import {reviewSection} from "../review/review.js";
import {jobPath, poll, request} from "../common/api.js";
import {dismissToast, toast} from "../common/controls.js";
import {bar, h, icon, notices, setStatus, setText, stat} from "../common/dom.js";
import {ago, count, duration, percent, rate} from "../common/format.js";
import {isActive, paceOf, reasonsToWait, statusLabel} from "../common/progress.js";
import {failureList} from "./failures.js";
import {graphView} from "./graph.js";
import {previews} from "./previews.js";
import {priorityControl} from "./priority.js";

export function jobPage(farm, signal, {parts: [, id]}) {
  const path = jobPath(id);
  let job = null,
    missing = "",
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
    review = reviewSection(id, signal, {refreshJob: () => (refresh(), farm.refresh()), changed: showTabs}),
    failures = failureList(path, group => (group ? act("retry", {groups: [group]}) : act("resume")));
  const counts = {images: h("span.count"), failures: h("span.count")};
  const tabs = {
    images: h("a", "Images", counts.images),
    compare: h("a", "Compare"),
    failures: h("a", "Failures", counts.failures),
  };
  const drawing = h(
    "details.drawing",
    h("summary", {onclick: () => (localStorage.graph = drawing.open ? "closed" : "open")}, icon("right"), "Graph"),
    graph.element,
  );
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
      drawing,
    ),
    live.element,
    h(".tabs", h("nav", {"aria-label": "Results"}, Object.values(tabs)), review.tools),
    review.element,
    failures.element,
  );
  const heading = h(
    ".heading",
    h(".about", h(".line.start", title, status), h("p.muted", h("span.mono", id), when)),
    h(".actions", Object.values(buttons), priority.element, download),
  );

  async function act(verb, body) {
    for (const button of Object.values(buttons)) button.ariaDisabled = "true";
    try {
      const answer = await request(`${path}/${verb}`, {method: "POST", body});
      answer?.warnings?.length ? toast(answer.warnings.join(" "), {kind: "warn"}) : dismissToast();
    } catch (error) {
      toast(error.message, {kind: "bad"});
    }
    for (const button of Object.values(buttons)) button.ariaDisabled = null;
    refresh();
    farm.refresh();
  }

  function showAll() {
    const faults = [missing, job && !/^[\d,]+ items? failed\.$/.test(job.error) && job.error].filter(Boolean);
    const waits = job && !missing ? reasonsToWait(job, farm) : [];
    for (const {state, to, run, error} of job?.notifications ?? [])
      if (state === "given_up") faults.push(`Gave up notifying ${to} of run ${run}: ${error}.`);
    showAlerts([...faults.map(text => ({kind: "bad", text})), ...waits.map(text => ({kind: "warn", text}))]);
    body.hidden = download.hidden = priority.element.hidden = status.hidden = !job || Boolean(missing);
    if (body.hidden) return;
    showFigures(paceOf(job));
    priority.update(job);
    const active = isActive(job);
    buttons.pause.hidden = !farm.mayWrite || !active || Boolean(job.request);
    buttons.resume.hidden = !farm.mayWrite || active || job.status === "completed";
    buttons.cancel.hidden = !farm.mayWrite || !(active || job.status === "paused") || job.request === "cancel";
    live.update(job);
    review.update(job, farm.mayWrite);
  }

  function showTabs() {
    const {tab} = review.view(),
      images = review.marks.total;
    setText(counts.images, images === null ? "" : count(images));
    setText(counts.failures, count(job.failures));
    counts.failures.classList.toggle("bad", job.failures > 0);
    for (const [name, element] of Object.entries(tabs))
      Object.assign(element, {href: review.linkTo({tab: name}), ariaCurrent: name === tab ? "page" : null});
    failures.element.hidden = tab !== "failures";
    if (tab === "failures") failures.update(job, farm.mayWrite);
  }

  function showFigures(pace) {
    const share = pace.total ? percent(pace.ended / pace.total) : "";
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
      if (signal.aborted) return;
      // Of a job that is complete, the images matter more.
      if (!job) drawing.open = localStorage.graph ? localStorage.graph === "open" : latest.status !== "completed";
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
      // main.js reports any other trouble.
      if (error.status === 404 && !signal.aborted) ((missing = error.message), showAll());
    }
  }

  const refresh = poll(read, () => (job && !isActive(job) ? 3000 : 1000), signal);
  return {element: h(".stack", heading, alerts, body), update: showAll, go: review.go};
}
