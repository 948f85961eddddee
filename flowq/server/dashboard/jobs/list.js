// The list of jobs.

import {jobLink} from "../common/address.js";
import {request, thumbnail} from "../common/api.js";
import {bar, h, keyedList, prose, setStatus, setText} from "../common/dom.js";
import {ago, count, counted, duration, rate} from "../common/format.js";
import {isImage} from "../common/media.js";
import {isActive, paceOf, reasonsToWait, statusLabel} from "../common/progress.js";

const COVERS = 4;
const COVER_PAUSE = 5000;

function covers(id) {
  const element = h("span.covers");
  const show = keyedList(
    element,
    asset => asset.number,
    asset => ({
      element: h("img", {
        src: thumbnail(asset.sha256, 96),
        alt: "",
        loading: "lazy",
        onerror: event => (event.target.hidden = true),
      }),
    }),
  );
  let shown = 0,
    due = 0;
  async function update(job) {
    if (job.assets === shown || Date.now() < due) return;
    due = Date.now() + COVER_PAUSE;
    const page = await request("assets", {job_id: id, limit: COVERS, files: false}).catch(() => null);
    if (page) (show(page.items.filter(isImage)), (shown = job.assets));
  }
  return {element, update};
}

function timingOf(job, pace) {
  if (job.status !== "running") return job.ended_at && pace.elapsed !== null ? `took ${duration(pace.elapsed)}` : "";
  return [pace.rate ? rate(pace.rate).join("") : "", pace.left === null ? "" : `${duration(pace.left)} left`]
    .filter(Boolean)
    .join(" · ");
}

function row(farm, job) {
  const pictures = covers(job.id),
    progress = bar(`Progress of ${job.id}`),
    status = h("span.status");
  const [when, counts, failures, timing, waiting] = [
    h("span"),
    h("span"),
    h("span.bad"),
    h("span.muted.end"),
    h("span.warn.clip"),
  ];
  const element = h(
    "a.job",
    {href: jobLink(job.id)},
    pictures.element,
    h(
      "span.about",
      h("strong.clip", {dir: "auto"}, job.name || job.id),
      h("span.muted.clip", h("span.mono", job.id), " · ", when),
    ),
    h("span.progress", h("span.line", counts, failures, timing), progress.element, waiting),
    status,
  );
  return {
    element,
    update(job) {
      const pace = paceOf(job, farm),
        [reason = ""] = reasonsToWait(job, farm);
      setStatus(status, job.status, statusLabel(job));
      setText(when, ago(job.created_at));
      setText(counts, pace.total === null ? `${count(pace.done)} done` : `${count(pace.done)} of ${count(pace.total)}`);
      setText(failures, job.failures ? `${count(job.failures)} failed` : "");
      setText(timing, timingOf(job, pace));
      setText(waiting, reason.replaceAll("`", ""));
      progress.update(pace, pace.total, job.status);
      pictures.update(job);
    },
  };
}

export function jobsPage(farm) {
  const list = h(".card.jobs"),
    summary = h("p.muted"),
    fault = h("p.bad", {role: "alert"});
  const show = keyedList(
    list,
    job => job.id,
    job => row(farm, job),
  );
  const empty = h(
    ".card.empty",
    {hidden: true},
    h("strong", "No jobs yet"),
    prose("Start one with `flowq generate prompts.csv --model procedural`."),
  );
  const older = h("button.button", {hidden: true, onclick: () => turn([...cursors, next])}, "Older");
  const newer = h("button.button", {hidden: true, onclick: () => turn(cursors.slice(0, -1))}, "Newer");
  let cursors = [],
    next = null;

  function turn(to) {
    cursors = to;
    scrollTo(0, 0);
    update();
  }

  async function update() {
    const asked = cursors;
    try {
      const page = asked.length ? await request("jobs", {cursor: asked.at(-1)}) : {items: farm.jobs, next: farm.older};
      if (asked !== cursors) return;
      show(page.items);
      next = page.next;
      setText(fault, "");
    } catch (error) {
      setText(fault, error.message);
    }
    const active = farm.jobs.filter(isActive).length,
      slots = farm.workers.slots;
    const busy = `${count(slots.filter(slot => slot.state === "busy").length)} of ${counted(slots.length, "slot")} busy`;
    setText(
      summary,
      farm.workers.leader === null ? "No coordinator is leading" : `${counted(active, "job")} under way · ${busy}`,
    );
    list.hidden = !(empty.hidden = farm.jobs.length > 0);
    older.hidden = !next;
    newer.hidden = !cursors.length;
  }

  document.title = "Jobs · flowq";
  list.hidden = true;
  return {
    element: h(
      ".stack",
      h(".heading", h("", h("h1", "Jobs"), summary)),
      list,
      empty,
      fault,
      h(".actions", newer, older),
    ),
    update,
  };
}
