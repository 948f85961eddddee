// Builds elements. A string only ever becomes a text node or an attribute's value.

const ICONS = {
  jobs: "M4 6h16M4 12h16M4 18h10",
  slots: "M7 7h10v10H7zM10 3v4M14 3v4M10 17v4M14 17v4M3 10h4M3 14h4M17 10h4M17 14h4",
  pause: "M9 5v14M15 5v14",
  play: "M7 5l12 7-12 7z",
  stop: "M6.5 6.5h11v11h-11z",
  retry: "M20 12a8 8 0 1 1-2.6-5.9L20 8.5M20 4v4.5h-4.5",
  close: "M6 6l12 12M18 6L6 18",
  left: "M15 5l-7 7 7 7",
  right: "M9 5l7 7-7 7",
  up: "M12 19V5M6 11l6-6 6 6",
  download: "M12 4v11M7 11l5 5 5-5M5 20h14",
  theme: "M20 14.5A8.5 8.5 0 0 1 9.5 4 8.5 8.5 0 1 0 20 14.5z",
  leave: "M10 4H5v16h5M15 8l4 4-4 4M19 12H9",
  wait: "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18zM12 7.5V12l3 2",
  alert: "M12 4l9 16H3zM12 10v4M12 17v.01",
};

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

export function iconButton(name, label, onclick) {
  return h("button.button.bare", {"aria-label": label, title: label, onclick}, icon(name));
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
 * `make(item)` gives `{element, update(item)}`.
 */
export function keyedList(container, keyOf, make) {
  let views = new Map();
  return items => {
    const kept = new Map(items.map(item => [keyOf(item), views.get(keyOf(item)) ?? make(item)]));
    for (const [key, view] of views) if (!kept.has(key)) view.element.remove();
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

/** Shows `{kind, text}` notices in a container. */
export function notices(container) {
  return keyedList(
    container,
    notice => notice.text,
    ({kind, text}) => ({
      element: h(`.notice.${kind}`, icon(kind === "bad" ? "alert" : "wait"), prose(text)),
    }),
  );
}

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.flatMap(([name, value]) => [h("dt", name), h("dd", {dir: "auto"}, value)]),
  );
}
