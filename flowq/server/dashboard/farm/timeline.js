// What each slot has been doing, and for which job. Slots that have left are shown too.

import {jobLink, link, navigate, place} from "../common/address.js";
import {poll, request} from "../common/api.js";
import {segments} from "../common/controls.js";
import {h, keyedList, notices, prose, setText, stat} from "../common/dom.js";
import {count, duration, money, percent, sum} from "../common/format.js";
import {PHASES, strip, totalOf} from "./timeline_strip.js";

const RANGES = {"1 h": 1, "6 h": 6, "24 h": 24, "3 days": 72, "7 days": 168};
const JOB_COLOURS = 6;
const TICK_SECONDS = [10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800];

function clockTime(seconds, {exact = false, day = false} = {}) {
  const parts = {hour: "2-digit", minute: "2-digit", hourCycle: "h23"};
  const more = {second: exact ? "2-digit" : undefined, weekday: day ? "short" : undefined};
  return new Date(1000 * seconds).toLocaleString(undefined, {...parts, ...more});
}

/** At round times of the reader's own zone, as many as fit. */
function ticksOf({start, end}, width) {
  const step = TICK_SECONDS.find(seconds => (end - start) / seconds <= width / 90) ?? TICK_SECONDS.at(-1);
  const zone = new Date(1000 * start).getTimezoneOffset() * 60,
    ticks = [];
  for (let time = Math.ceil((start - zone) / step) * step + zone; time < end; time += step) {
    const tick = h("span", clockTime(time, {exact: step < 60, day: end - start > 86400})),
      share = (time - start) / (end - start);
    tick.style.left = `${100 * share}%`;
    if (Math.min(share, 1 - share) * width > 24) ticks.push(tick);
  }
  return ticks;
}

/** Each job with its seconds, the longest first. */
function jobsOf(slots) {
  const jobs = new Map();
  for (const [job, seconds] of slots.flatMap(slot => Object.entries(slot.jobs)))
    jobs.set(job, (jobs.get(job) ?? 0) + seconds);
  return [...jobs].sort((one, other) => other[1] - one[1]);
}

function describe(slot, span) {
  const exact = span.end - span.start < 120;
  const parts = PHASES.filter(([phase]) => span[phase] >= 0.01 * totalOf(span));
  const shares = parts.map(([phase, words]) => `${words.toLowerCase()} ${percent(span[phase] / totalOf(span))}`);
  const when = `${clockTime(span.start, {exact, day: true})} to ${clockTime(span.end, {exact})}`;
  return [slot.name, when, span.jobs.join(", "), shares.join(", ")].filter(Boolean).join(" · ");
}

export function timelinePage(farm, signal) {
  const HINT = "Point at a slot's strip, or focus it and use the arrow keys, to read a moment.";
  let hours = 24,
    timeline = null,
    colours = new Map();
  const [period, alerts, axis, rows] = [h("p.muted"), h(".stack.tight"), h(".ticks"), h(".tracks")];
  const [legend, reading] = [h(".legend"), h("p.reading.muted", {"aria-live": "polite"}, HINT)];
  const ranges = segments("How far back", Object.keys(RANGES), name =>
    navigate(link(["timeline"], {hours: RANGES[name]})),
  );
  const stats = {time: stat("Slot time"), busy: stat("Working"), loading: stat("Loading"), waiting: stat("No work")};
  stats.cost = stat("Total cost");
  const figures = Object.values(stats).map(one => one.element);
  const chart = h("section.card.timeline", {"aria-label": "Slots over time"}, legend, h(".track", axis), rows, reading);
  const body = h(".stack", {hidden: true}, h(".card", h(".stats", figures)), chart);
  const explanation = prose("A farm that is running records its slots every 10 seconds, and keeps that for a week.");
  const empty = h(".card.empty", {hidden: true}, h("strong", "No slot was seen in this time"), explanation);
  const showAlerts = notices(alerts);

  function showReading(slot, span) {
    setText(reading, span ? describe(slot, span) : HINT);
    reading.classList.toggle("muted", !span);
  }

  const showRows = keyedList(
    rows,
    slot => slot.name,
    ({name}) => {
      const [gone, share] = [h("span.chip", "gone"), h("span.muted.share")];
      const drawing = strip(showReading);
      return {
        element: h(".track", h(".who", h("span.clip", {title: name}, name), gone), drawing.element, share),
        update(slot) {
          gone.hidden = slot.is_present;
          setText(share, `${percent(slot.busy / totalOf(slot))} busy`);
          drawing.update(slot, timeline, job => colours.get(job) ?? "job-other");
        },
      };
    },
  );

  const showLegend = keyedList(
    legend,
    entry => `${entry.colour} ${entry.job}`,
    ({colour, job, words}) => {
      const time = h("span.muted");
      const name = job ? h("a.clip", {href: jobLink(job), title: job}, job) : words;
      return {
        element: h("span.key", h(`i.${colour}`), name, time),
        update: entry => setText(time, duration(entry.seconds)),
      };
    },
  );

  function show() {
    const {slots, start, end} = timeline;
    [body.hidden, empty.hidden] = [!slots.length, slots.length > 0];
    setText(period, slots.length ? `${clockTime(start, {day: true})} to ${clockTime(end, {day: true})}` : "");
    if (!slots.length) return;
    const total = sum(slots, totalOf),
      priced = slots.filter(slot => slot.cost !== null);
    stats.time.update(duration(total));
    for (const phase of ["busy", "loading", "waiting"])
      stats[phase].update(percent(sum(slots, slot => slot[phase]) / total));
    const unpriced =
      priced.length && priced.length < slots.length ? `for ${count(priced.length)} of ${count(slots.length)}` : "";
    stats.cost.update(priced.length ? money(sum(priced, slot => slot.cost)) : "–", unpriced);
    // In the order of their names, so that two running jobs do not keep swapping colours.
    const jobs = jobsOf(slots),
      named = jobs.slice(0, JOB_COLOURS).sort(([one], [other]) => one.localeCompare(other));
    colours = new Map(named.map(([job], place) => [job, `job-${place}`]));
    const rest = [
      {colour: "job-other", words: "Other jobs", seconds: sum(jobs.slice(JOB_COLOURS), ([, seconds]) => seconds)},
      ...PHASES.slice(1).map(([colour, words]) => ({colour, words, seconds: sum(slots, slot => slot[colour])})),
    ];
    showLegend([
      ...named.map(([job, seconds]) => ({colour: colours.get(job), job, seconds})),
      ...rest.filter(one => one.seconds),
    ]);
    showRows(slots);
    axis.replaceChildren(...ticksOf(timeline, axis.clientWidth));
  }

  async function read() {
    try {
      timeline = await request("timeline", {hours, signal, timeout: 60_000});
      showAlerts([]);
      show();
    } catch (error) {
      if (!signal.aborted) showAlerts([{kind: "bad", text: error.message}]);
    }
  }

  const hoursOf = ({query}) => Number(query.get("hours") ?? 24);
  hours = hoursOf(place());
  const refresh = poll(read, () => (timeline?.slots.length > 50 ? 60_000 : 10_000), signal);
  addEventListener("resize", () => timeline && show(), {signal});
  document.title = "Timeline · flowq";
  return {
    element: h(".stack", h(".heading", h(".about", h("h1", "Timeline"), period), ranges.element), alerts, body, empty),
    update() {},
    go(place) {
      if (hours !== (hours = hoursOf(place))) refresh();
      ranges.choose(Object.keys(RANGES).find(name => RANGES[name] === hours));
    },
  };
}
