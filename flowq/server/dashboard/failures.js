// The items that failed in a job's latest run, and the button that runs them again.

import {request} from "./api.js";
import {facts, h, icon, keyedList, setText} from "./dom.js";
import {count, counted, entriesOf, keyOf, shortened} from "./format.js";
import {isActive} from "./pace.js";

const PAGE = 50;

function row(failure) {
  const where = [counted(failure.attempts, "attempt"), failure.worker && `on ${failure.worker}`]
    .filter(Boolean)
    .join(" ");
  const summary = h(
    "summary",
    icon("right"),
    h(
      "span.about",
      h("span.line.start", h("strong.clip", failure.node), h("span.mono", keyOf(failure)), h("span.muted.clip", where)),
      h("span.error", shortened(failure.error, 2000)),
    ),
  );
  const more = h(
    ".stack.tight",
    facts(entriesOf(failure.inputs)),
    failure.traceback && h("pre", {tabindex: 0}, failure.traceback),
  );
  return {element: h("details.failure", summary, more)};
}

export function failureList(path, retry) {
  const [list, words, fault] = [h(".card.failures"), h("p.muted"), h("p.bad", {role: "alert"})];
  const button = h("button.button.primary", {onclick: retry}, icon("retry"), "Retry failed items");
  const more = h("button.button", {hidden: true, onclick: () => load(next)}, "Show more");
  const head = h(".line.wraps", words, button),
    empty = h(".card.empty", "No item has failed in this run.");
  const show = keyedList(
    list,
    failure => JSON.stringify([run, failure.node, failure.key, failure.chunk, failure.error]),
    row,
  );
  let failures = [],
    next = null,
    run = 0,
    known = null;

  async function load(cursor) {
    const asked = run;
    try {
      const page = await request(`${path}/failures`, {limit: PAGE, cursor});
      if (asked !== run || (cursor && cursor !== next)) return;
      failures = [...(cursor ? failures : []), ...page.items];
      more.hidden = !(next = page.next);
      show(failures);
      setText(fault, "");
    } catch (error) {
      known = null;
      setText(fault, error.message);
    }
  }

  function update(job, mayWrite) {
    head.hidden = list.hidden = !(empty.hidden = job.failures > 0);
    button.hidden = !mayWrite;
    button.disabled = isActive(job);
    const remedy = isActive(job)
      ? "They can be retried once the job has ended or is paused."
      : "A retry keeps all that succeeded.";
    setText(words, `${count(job.failures)} failed. ${remedy}`);
    // Someone who has asked for more is reading, so the list is not started again under them.
    if (job.run !== run || (job.failures !== known && failures.length <= PAGE)) {
      [run, known] = [job.run, job.failures];
      load(null);
    }
  }

  return {element: h(".stack", {hidden: true}, head, list, empty, fault, h(".actions", more)), update};
}
