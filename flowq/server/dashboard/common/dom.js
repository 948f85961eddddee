// Builds elements. A string only ever becomes a text node or an attribute's value.

import {ICONS} from "./icons.js";

const NOTICE_ICONS = {bad: "alert", warn: "clock", good: "check", info: "info"};

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter(child => child || child === 0));
  return element;
}

/** `h("a.tile.wide", {href}, ...children)`. The attributes are optional. */
export function h(spelling, ...children) {
  const [tag, ...classes] = spelling.split(".");
  const element = document.createElement(tag || "div");
  if (classes.length) element.className = classes.join(" ");
  return filled(element, children[0]?.constructor === Object ? children.shift() : {}, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function icon(name) {
  return svg("svg", {class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true"}, svg("path", {d: ICONS[name]}));
}

/** `kind` is primary, danger or small, or several of them with points between. */
export function button(label, onclick, {icon: name, kind} = {}) {
  return h(`button.button${kind ? `.${kind}` : ""}`, {type: "button", onclick}, name && icon(name), label);
}

export function iconButton(name, label, onclick) {
  return h("button.button.bare", {type: "button", "aria-label": label, title: label, onclick}, icon(name));
}

export function removableChip(label, remove) {
  const text = h("span.clip", {dir: "auto", title: label}, label);
  return h("span.chip.removable", text, iconButton("close", `Remove: ${label}`, remove));
}

/** Writing the same text again would clear the reader's selection. */
export function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

export function setStatus(element, status, label = status) {
  element.dataset.status = status;
  setText(element, label);
}

/**
 * Keeps one view for each item in a container, in order, so that focus and selection outlive an update.
 * `make(item)` gives `{element, update(item)}`, and may add `remove()`.
 */
export function keyedList(container, keyOf, make) {
  let views = new Map();
  return items => {
    const kept = new Map(items.map(item => [keyOf(item), views.get(keyOf(item)) ?? make(item)]));
    for (const [key, view] of views) if (!kept.has(key)) (view.remove?.(), view.element.remove());
    let next = container.firstChild;
    for (const {element} of kept.values()) {
      if (element === next) next = next.nextSibling;
      else container.insertBefore(element, next);
    }
    for (const item of items) kept.get(keyOf(item)).update?.(item);
    views = kept;
  };
}

/** A bar of done, failed and skipped shares. */
export function bar(label) {
  const parts = {done: h("i.done"), failed: h("i.failed"), skipped: h("i.skipped")};
  const element = h("span.bar", {role: "progressbar", "aria-label": label}, Object.values(parts));
  const update = (counts, total, status = "") => {
    let sum = 0;
    for (const [name, part] of Object.entries(parts)) {
      const share = total ? (100 * (counts[name] ?? 0)) / total : 0;
      part.style.width = share ? `max(${share}%, 2px)` : "0";
      sum += share;
    }
    element.dataset.status = status;
    element.setAttribute("aria-valuenow", Math.min(Math.floor(sum), 100));
  };
  return {element, update};
}

export function stat(label) {
  const value = h("span.value"),
    note = h("span.note");
  const element = h(".stat", h("span.label", label), h("span.figure", value, " ", note));
  return {element, update: (text, small = "") => (setText(value, text), setText(note, small))};
}

/** Text in which `backticks` mark a command. */
export function prose(text) {
  return h(
    "span",
    text.split("`").map((part, position) => (position % 2 ? h("code", part) : part)),
  );
}

/** Shows `{kind, text}` notices in a container. The kinds are bad, warn, good and info. */
export function notices(container) {
  return keyedList(
    container,
    notice => notice.text,
    ({kind, text}) => ({
      element: h(`.notice.${kind}`, icon(NOTICE_ICONS[kind]), prose(text)),
    }),
  );
}

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.flatMap(([name, value]) => [h("dt", name), h("dd", {dir: "auto"}, value)]),
  );
}
