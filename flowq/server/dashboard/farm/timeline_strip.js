// One slot's time as a strip. Each span is filled from below: working in its job's colour, then the rest.

import {svg} from "../common/dom.js";
import {duration, percent} from "../common/format.js";

export const PHASES = [
  ["busy", "Working"],
  ["loading", "Loading"],
  ["line", "I/O wait"],
  ["waiting", "No work"],
];
const WIDTH = 1000,
  THINNEST = 4;

export const totalOf = time => PHASES.reduce((total, [phase]) => total + time[phase], 0) || 1;

/** One path for each colour, since a night of many slots would otherwise be tens of thousands of elements. */
function pathsOf(spans, xOf, colourOf) {
  const outlines = new Map();
  for (const span of spans) {
    const x = Math.min(xOf(span.start), WIDTH - THINNEST),
      width = Math.max(xOf(span.end) - x, THINNEST);
    let top = 1;
    for (const [phase] of PHASES.filter(([phase]) => span[phase])) {
      const colour = phase === "busy" ? colourOf(span.jobs[0]) : phase,
        height = span[phase] / totalOf(span);
      top -= height;
      outlines.set(colour, `${outlines.get(colour) ?? ""}M${x} ${top}h${width}v${height}h${-width}z`);
    }
  }
  return [...outlines].map(([colour, d]) => svg("path", {class: colour, d}));
}

function summary(slot) {
  const shares = PHASES.map(([phase, words]) => `${words} ${percent(slot[phase] / totalOf(slot))}`);
  const jobs = Object.entries(slot.jobs).slice(0, 5);
  return [slot.name, ...shares, ...jobs.map(([job, seconds]) => `${job} for ${duration(seconds)}`)].join(", ");
}

/** `read(slot, span)` is called with the span that the reader points at, or with none. */
export function strip(read) {
  let slot, xOf, chosen;
  const cursor = svg("rect", {class: "cursor", y: 0, height: 1, width: 0});
  const box = {viewBox: `0 0 ${WIDTH} 1`, preserveAspectRatio: "none"};
  const leave = () => choose(-1);
  const listeners = {onpointermove: point, onpointerdown: point, onmouseleave: leave, onblur: leave, onkeydown: step};
  const element = svg("svg", {class: "strip", role: "img", tabindex: 0, ...box, ...listeners});

  function choose(position) {
    const span = slot.spans[(chosen = position)];
    cursor.setAttribute("x", span ? xOf(span.start) : 0);
    cursor.setAttribute("width", span ? xOf(span.end) - xOf(span.start) : 0);
    read(slot, span);
  }

  function point(event) {
    const {left, width} = element.getBoundingClientRect(),
      x = (WIDTH * (event.clientX - left)) / width;
    choose(slot.spans.findIndex(span => xOf(span.start) <= x && x <= Math.max(xOf(span.end), xOf(span.start) + 1)));
  }

  function step(event) {
    const last = slot.spans.length - 1,
      from = chosen ?? -1;
    const to = {ArrowLeft: from < 0 ? last : from - 1, ArrowRight: from + 1, Home: 0, End: last}[event.key];
    if (to === undefined) return;
    event.preventDefault();
    choose(Math.min(Math.max(to, 0), last));
  }

  return {
    element,
    update(latest, {start, end}, colourOf) {
      slot = latest;
      xOf = time => (WIDTH * (time - start)) / (end - start || 1);
      element.setAttribute("aria-label", summary(slot));
      element.replaceChildren(...pathsOf(slot.spans, xOf, colourOf), cursor);
    },
  };
}
