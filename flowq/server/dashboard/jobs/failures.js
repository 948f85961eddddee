// The items that failed in a job's latest run, grouped by their cause, and the buttons that run them again.

import {blob, coalesced, request, thumbnail} from "../common/api.js";
import {toast} from "../common/controls.js";
import {button, facts, h, icon, keyedList, setText} from "../common/dom.js";
import {count, counted, entriesOf, keyOf, shortened, valueOf} from "../common/format.js";
import {isActive} from "../common/progress.js";

const EXAMPLES = 8,
  LISTED = 3,
  PAGE = 50,
  GROUPS = 30;
// Grouping reads every failure, so a job that is failing fast is not asked each second.
const PAUSE = 4000,
  TIMEOUT = 120_000;

const identity = item => JSON.stringify([item.node, item.key, item.chunk, item.error]);

function inputImage({input, sha256}, size) {
  const onerror = event =>
    event.target.replaceWith(h("span.placeholder", {title: "It cannot be shown."}, icon("alert")));
  return h("img", {src: thumbnail(sha256, size), alt: `Input ${input}`, loading: "lazy", onerror});
}

function figureOf(image) {
  const link = h("a", {href: blob(image.sha256), target: "_blank"}, inputImage(image, 256));
  return h("figure", link, h("figcaption.muted", image.input, image.width && ` · ${image.width} × ${image.height}`));
}

function itemView(item) {
  const where = [counted(item.attempts, "attempt"), item.worker && `on ${item.worker}`].filter(Boolean).join(" ");
  const prompt = item.inputs?.prompt && h("span.clip", {dir: "auto"}, shortened(valueOf(item.inputs.prompt), 300));
  const summary = h(
    "summary",
    icon("right"),
    h(
      "span.about",
      h("span.line.start", h("span.mono", keyOf(item) || item.node), prompt, h("span.muted.where", where)),
      h("span.error", shortened(item.error, 2000)),
    ),
  );
  const more = h(
    ".stack.tight",
    item.images.length > 0 && h(".inputs", item.images.map(figureOf)),
    facts(entriesOf(item.inputs).filter(([name]) => !item.images.some(({input}) => input === name))),
    item.traceback && h("pre", {tabindex: 0}, item.traceback),
  );
  return {element: h("details.failure", summary, more)};
}

function groupView(path, group, retry) {
  const [cause, size, pictures, list] = [h("h3.cause", {dir: "auto"}), h("span.muted"), h(".inputs.small"), h("")];
  const again = button("Retry these", () => retry(group.id), {icon: "retry", kind: "small"}),
    more = button("", load, {kind: "small"}),
    footer = h(".actions", more);
  const showItems = keyedList(list, identity, itemView);
  const showPictures = keyedList(
    pictures,
    image => image.sha256,
    image => ({element: inputImage(image, 128)}),
  );
  // Null until more than the examples are asked for.
  let items = null,
    next = null;

  async function load() {
    more.ariaDisabled = "true";
    try {
      const page = await request(`${path}/failure-groups/${encodeURIComponent(group.id)}`, {
        limit: PAGE,
        cursor: next,
        timeout: TIMEOUT,
      });
      [items, next] = [[...(items ?? []), ...page.items], page.next];
      showList();
    } catch (error) {
      toast(error.message, {kind: "bad"});
    }
    more.ariaDisabled = null;
  }

  function showList() {
    const shown = items ?? group.items.slice(0, LISTED);
    showItems(shown);
    footer.hidden = items ? !next : group.count <= shown.length;
    setText(more, `Show more of the other ${count(group.count - shown.length)}`);
  }

  function update({mayRetry, mayWrite, ...latest}) {
    group = latest;
    setText(cause, shortened(group.cause, 600));
    setText(size, `${counted(group.count, "item")} in ${group.node}`);
    showPictures(group.items.flatMap(item => item.images).slice(0, 2 * EXAMPLES));
    Object.assign(again, {hidden: !mayWrite, disabled: !mayRetry});
    showList();
  }

  const head = h("header.stack.tight", h(".line", h(".about", cause, size), again), pictures);
  return {element: h("section.card.failures", head, list, footer), update};
}

/** `retry(group)` runs one group's items again, and `retry()` all. */
export function failureList(path, retry) {
  const [list, words, fault] = [h(".stack"), h("p.muted"), h("p.bad", {role: "alert"})];
  const retryAll = button("Retry failed items", () => retry(), {icon: "retry", kind: "primary"}),
    more = button("Show more causes", () => ((most += GROUPS), draw()));
  const head = h(".line.wraps", words, retryAll),
    empty = h(".card.empty", "No item has failed in this run.");
  const show = keyedList(
    list,
    group => `${found.run} ${group.id}`,
    group => groupView(path, group, retry),
  );
  let found = {groups: []},
    job = null,
    mayWrite = false,
    most = GROUPS,
    read = {state: null, time: 0};

  const load = coalesced(async () => {
    const state = `${job.run} ${job.status} ${job.failures}`;
    if (state === read.state || (isActive(job) && Date.now() - read.time < PAUSE)) return;
    try {
      found = await request(`${path}/failure-groups`, {examples: EXAMPLES, timeout: TIMEOUT});
      read = {state, time: Date.now()};
      setText(fault, "");
    } catch (error) {
      setText(fault, error.message);
    }
    draw();
  });

  function draw() {
    const groups = job.failures ? found.groups : [];
    head.hidden = !(empty.hidden = job.failures > 0);
    Object.assign(retryAll, {hidden: !mayWrite, disabled: isActive(job)});
    const causes = groups.length ? `, with ${counted(groups.length, "cause")}` : "";
    const remedy = isActive(job)
      ? "They can be retried once the job has ended or is paused."
      : "A retry keeps all that succeeded.";
    setText(words, `${count(job.failures)} failed${causes}. ${mayWrite ? remedy : ""}`);
    show(groups.slice(0, most).map(group => ({...group, mayWrite, mayRetry: !isActive(job)})));
    more.hidden = groups.length <= most;
  }

  function update(...latest) {
    [job, mayWrite] = latest;
    draw();
    load();
  }

  return {
    element: h(".stack", {hidden: true}, h("h2.unseen", "Failures"), head, list, empty, fault, h(".actions", more)),
    update,
  };
}
