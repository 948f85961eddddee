// One image in the gallery or the grid: its picture, its mark, its name, and what sets it apart from the others.

import {h, icon, setText} from "../common/dom.js";
import {keyOf, shortened, valueOf} from "../common/format.js";
import {release, smallView} from "../common/media.js";
import {labelOf, labelView} from "./fields.js";

export const TILE_WIDTHS = {Small: 104, Medium: 168, Large: 300};
const MARK_ICONS = {picked: "star", rejected: "ban"};

export const thumbnailSize = width => (width * devicePixelRatio > 280 ? 512 : 256);

export function captionOf(asset) {
  return shortened(valueOf(asset.metadata.prompt || asset.metadata.name || `${asset.node} ${keyOf(asset)}`), 300);
}

/** The name is cut in front, since it is the ends that differ. */
function nameView() {
  const name = h("bdi");
  return {element: h("span.name.mono.clip.by-end", name), update: file => setText(name, file)};
}

/**
 * `chosen(how)` is told of a click: "open", or "toggle" or "extend" for the selection.
 * The small buttons are for a pointer. The keyboard has keys for them, so a screen reader is spared them.
 */
export function tileView(review, role, chosen) {
  const [picture, flag, prompt, varies] = [
    h("span.picture"),
    h("span.flag"),
    h("span.clip", {dir: "auto"}),
    h("span.varies"),
  ];
  const name = nameView();
  const small = (how, symbol, title) => h(`span.${how}`, {"data-how": how, title}, icon(symbol));
  const marking = h("span.marking");
  // Most tiles scroll by without being pointed at.
  const onpointerenter = () =>
    review.mayWrite &&
    !marking.firstChild &&
    marking.append(small("picked", "star", "Pick (P)"), small("rejected", "ban", "Reject (X)"));
  const element = h(
    ".tile",
    {role, onclick, onpointerenter},
    h("span.frame", {"aria-hidden": "true"}, picture, flag, small("toggle", "check", "Select (Space)"), marking),
    h("span.caption", {"aria-hidden": "true"}, prompt, varies, name.element),
  );
  let asset = null,
    mark = null,
    drawn = null,
    described = [];

  function onclick(event) {
    if (!asset || event.target.closest("a")) return;
    const how = event.target.closest("[data-how]")?.dataset.how;
    if (how in MARK_ICONS) review.marks.give(how === mark ? "none" : how, {asset});
    else if (event.shiftKey) chosen("extend");
    else chosen(how || event.ctrlKey || event.metaKey || !review.selection.isEmpty ? "toggle" : "open");
  }

  function fill(next, width) {
    if (next?.sha256 !== asset?.sha256) {
      release(picture);
      picture.replaceChildren(
        ...(next ? [review.preloaded.get(next.number) ?? smallView(next, thumbnailSize(width))] : []),
      );
    }
    asset = next;
    const values = Object.entries(asset?.values ?? {}).filter(([, value]) => value !== "");
    const settings = values.map(([name, value]) => labelOf(review.fields, name, value));
    described = asset ? [captionOf(asset), ...settings, asset.file] : [];
    setText(prompt, described[0] ?? "");
    varies.replaceChildren(...values.map(pair => labelView(review.fields, ...pair)));
    name.update(asset?.file ?? "");
    const inFull = values.map(([name, value]) => `${name} ${shortened(value, 200)}`);
    element.title = asset ? [described[0], ...inFull, asset.file].join("\n") : "";
    asset ? (element.dataset.number = asset.number) : delete element.dataset.number;
  }

  /** `vacancy` is what a screen reader says of a tile with no image. */
  function update(next, {width, tabbable, vacancy = "Loading"}) {
    const nextMark = next ? review.marks.of(next) : "none",
      isSelected = Boolean(next) && review.selection.has(next);
    const state = [nextMark, isSelected, width, tabbable, vacancy].join();
    if (next === asset && state === drawn) return;
    if (next !== asset) fill(next, width);
    drawn = state;
    if (nextMark !== mark) flag.replaceChildren(...(nextMark in MARK_ICONS ? [icon(MARK_ICONS[nextMark])] : []));
    element.dataset.mark = mark = nextMark;
    element.ariaLabel = asset ? [...(mark === "none" ? [] : [mark]), ...described].join(", ") : vacancy;
    element.ariaSelected = String(isSelected);
    element.tabIndex = tabbable ? 0 : -1;
    element.style.width = `${width}px`;
  }

  return {element, update, remove: () => release(picture)};
}
