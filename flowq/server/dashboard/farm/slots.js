// The farm's slots, and the work that waits for each pool.

import {jobLink} from "../common/address.js";
import {bar, h, keyedList, notices, prose, setStatus, setText, stat} from "../common/dom.js";
import {count, counted, duration, percent, sum} from "../common/format.js";
import {reasonsToWait} from "../common/progress.js";
import {slotActions, unloadAllButton} from "./slot_actions.js";

function chips(container) {
  return keyedList(
    container,
    text => text,
    text => ({element: h("span.chip", {title: text}, text)}),
  );
}

function card(farm, slot) {
  const actions = slotActions(farm, slot.name, "slot");
  const [status, device, share, tally] = [h("span.status"), h("span.muted.clip"), h("strong"), h("span.muted")];
  const [tags, models, notes, doing] = [h("dd.chips"), h("dd.chips"), h(".stack.tight"), h("a")];
  const rest = h("p.muted.rest", {title: "I/O wait is time spent waiting for Redis or the blob store."});
  const busy = bar(`Busy share of ${slot.name}`),
    showTags = chips(tags),
    showModels = chips(models),
    showNotes = notices(notes);
  const element = h(
    "article.card.slot",
    h(".line", h(".about", h("h3.clip", {title: slot.name}, slot.name), device), status),
    h("", h(".line", h("span.muted", "Busy in the last minute"), share), busy.element, rest),
    h("dl.facts", h("dt", "Tags"), tags, h("dt", "Loaded"), models, h("dt", "Running"), h("dd", doing)),
    notes,
    actions.element,
    tally,
  );
  return {
    element,
    update(slot) {
      setStatus(status, slot.state);
      actions.update([slot]);
      setText(device, [slot.device, slot.vram_gb && `${Math.round(slot.vram_gb)} GB`].filter(Boolean).join(" · "));
      setText(share, percent(slot.busy_share));
      busy.update({done: slot.busy_share}, 1);
      setText(
        rest,
        `Loading ${percent(slot.loading_share)} · no work ${percent(slot.waiting_share)} · I/O wait ${percent(slot.line_share)}`,
      );
      showTags(slot.tags);
      showModels(slot.models);
      setText(doing, slot.job ? `${slot.job} › ${slot.node}` : "");
      slot.job ? (doing.href = jobLink(slot.job)) : doing.removeAttribute("href");
      showNotes(slot.notes.map(text => ({kind: "warn", text})));
      setText(tally, `${count(slot.done)} done · ${count(slot.failed)} failed · ${counted(slot.loads, "model load")}`);
    },
  };
}

function hostState(slots) {
  if (!slots.length) return "Drained and away. If it comes back, it gets no work.";
  const size = counted(slots.length, "slot");
  if (slots.every(slot => slot.state === "drained")) return `${size} · drained, and safe to switch off`;
  return slots.every(slot => slot.drained_by) ? `${size} · draining: it still has work` : size;
}

function hostSection(farm, [name]) {
  const [state, cards, actions] = [h("span.muted"), h(".slots"), slotActions(farm, name, "host")];
  const showCards = keyedList(
    cards,
    slot => slot.name,
    slot => card(farm, slot),
  );
  const heading = h(".line", h("h2.clip", {title: name}, name), state, actions.element);
  return {
    element: h("section.stack.tight.host", {"aria-label": name}, heading, cards),
    update([, slots]) {
      setText(state, hostState(slots));
      actions.update(slots);
      showCards(slots);
    },
  };
}

/** Pairs of a name and its slots. A host that is drained is listed also while it is away. */
function hostsOf({slots, drained}) {
  const hosts = new Map(Object.entries(drained).flatMap(([name, host]) => (name === host ? [[host, []]] : [])));
  for (const slot of slots) hosts.set(slot.host, [...(hosts.get(slot.host) ?? []), slot]);
  return [...hosts].sort(([one], [other]) => one.localeCompare(other, "en", {numeric: true}));
}

function backlogRow({pool, model}) {
  const [items, time] = [h("td.end"), h("td.end")];
  return {
    element: h("tr", h("td", pool || "any"), h("td", model || "none"), items, time),
    update(backlog) {
      setText(items, count(backlog.items));
      setText(time, duration(backlog.seconds));
    },
  };
}

export function slotsPage(farm) {
  const unloadAll = unloadAllButton(farm);
  const [leader, hosts, reasons, rows] = [h("p.muted"), h(".stack"), h(".stack.tight"), h("tbody")];
  const stats = {
    busy: stat("Busy now"),
    share: stat("Busy share"),
    loading: stat("Loading"),
    waiting: stat("No work"),
    line: stat("I/O wait"),
    backlog: stat("Backlog"),
    retries: stat("Retries"),
    crashes: stat("Crashes"),
  };
  const columns = [h("th", "Pool"), h("th", "Model"), h("th.end", "Items"), h("th.end", "One slot's time")];
  const backlog = h(
    "section.card.scrolls.backlog",
    {hidden: true},
    h("table", {"aria-label": "Backlog"}, h("thead", h("tr", columns)), rows),
  );
  const empty = h(
    ".card.empty",
    {hidden: true},
    h("strong", "No slots"),
    prose("Start some on each GPU host with `flowq worker`."),
  );
  const showHosts = keyedList(
    hosts,
    ([name]) => name,
    host => hostSection(farm, host),
  );
  const showReasons = notices(reasons);
  const showRows = keyedList(rows, row => JSON.stringify([row.pool, row.model]), backlogRow);

  function update() {
    const {slots, counters, ...view} = farm.workers;
    setText(
      leader,
      view.leader === null ? "No coordinator is leading, so the slots are unknown" : `Led by ${view.leader}`,
    );
    stats.busy.update(count(slots.filter(slot => slot.state === "busy").length), `of ${count(slots.length)}`);
    const mean = field => (slots.length ? percent(sum(slots, slot => slot[field]) / slots.length) : "–");
    stats.share.update(mean("busy_share"));
    for (const part of ["loading", "waiting", "line"]) stats[part].update(mean(`${part}_share`));
    stats.backlog.update(count(sum(view.backlog, row => row.items)), "items");
    stats.retries.update(count(counters.retries ?? 0));
    stats.crashes.update(count(counters.crashes ?? 0));
    showReasons(
      farm.jobs.flatMap(job => reasonsToWait(job, farm).map(text => ({kind: "warn", text: `${job.id}: ${text}`}))),
    );
    showHosts(hostsOf(farm.workers));
    unloadAll.hidden = !farm.mayWrite || !slots.length;
    showRows(view.backlog);
    backlog.hidden = !view.backlog.length;
    empty.hidden = slots.length > 0 || view.leader === null;
  }

  document.title = "Slots · flowq";
  const figures = h(
    ".card",
    h(
      ".stats.even",
      Object.values(stats).map(one => one.element),
    ),
  );
  const heading = h(".heading", h("", h("h1", "Slots"), leader), unloadAll);
  return {element: h(".stack", heading, figures, reasons, backlog, hosts, empty), update};
}
