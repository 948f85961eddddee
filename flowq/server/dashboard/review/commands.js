// What the keys, the clicks and the buttons do to the images in the gallery, the grid and the detail.

import {toast} from "../common/controls.js";
import {count} from "../common/format.js";
import {keysDialog, meaningOf} from "./keys.js";
import {MOST_SELECTED} from "./selection.js";
import {listOf} from "./view.js";

const TOO_MANY = `Up to ${count(MOST_SELECTED)} images can be selected by hand. For more, filter them and select all.`;
const LOADING = "The images are still loading.";
const MARKS = ["picked", "rejected", "none"];

export function commands(review) {
  const {selection, marks, panel} = review;
  let queue = Promise.resolve();

  /** A step may have to wait for the server, and keys that are pressed meanwhile must keep their order. */
  function enqueue(work) {
    queue = queue
      .then(work)
      .then(review.changed)
      .catch(error => toast(error.message, {kind: "bad"}));
  }

  /** If the view is still loading, `work` waits for it. */
  function inTurn(work) {
    return (...given) =>
      enqueue(async () => {
        if (!panel().contents()) await review.refresh();
        if (panel().contents() || work === undo) await work(...given);
      });
  }

  /** For what is about the images that the user saw when asking. It is never done to those of another view. */
  function onSeen(work, refusal) {
    const seen = () => panel().contents() && listOf(review.view);
    return (...given) => {
      const asked = seen();
      enqueue(() => (asked && asked === seen() ? work(...given) : toast(refusal)));
    };
  }

  async function move(direction, options) {
    const open = review.detail.asset(),
      {asset} = panel().cursor();
    // An open image that has left the view has a neighbour under the cursor already.
    if (open && asset && asset.number !== open.number) return review.open(asset);
    const hasMoved = await panel().step(direction, {toImage: open !== null, ...options});
    if (hasMoved && review.detail.asset() && panel().cursor().asset) review.open(panel().cursor().asset);
  }

  async function extend() {
    if (selection.anchor === null) selection.startRange(panel().cursor());
    // A mark may have taken images out of the view since, and moved the anchor's.
    const {asset, place} = selection.anchor;
    const numbers = await panel().numbersBetween((asset && panel().placeOf(asset)) ?? place, panel().cursor().place);
    const isTooMany = !numbers || new Set([...selection.numbers, ...numbers]).size > MOST_SELECTED;
    isTooMany ? toast(TOO_MANY) : selection.setRange(numbers);
  }

  async function toggle() {
    const {asset, place} = panel().cursor();
    if (!asset) return;
    if (selection.isAll) {
      const numbers = await panel().numbersBetween();
      if (!numbers) return toast(TOO_MANY);
      selection.set(numbers.filter(number => selection.has({number})));
    }
    selection.numbers.size >= MOST_SELECTED && !selection.has(asset)
      ? toast(TOO_MANY)
      : selection.toggle({asset, place});
  }

  async function step(direction, extending) {
    if (!extending) selection.anchor = null;
    else if (selection.anchor === null) selection.startRange(panel().cursor());
    await move(direction);
    if (extending) await extend();
  }

  function markSelection(mark) {
    const {all, numbers} = selection;
    marks.give(mark, all ? {filter: review.wholeFilter(), upTo: all.upTo} : {numbers: [...numbers]});
    selection.clear();
  }

  async function mark(mark, isOnTile) {
    const asset = review.detail.asset() ?? (isOnTile && selection.isEmpty ? panel().cursor().asset : null);
    if (!review.mayWrite) return toast("This token may only read.");
    if (!asset)
      return selection.isEmpty ? toast("First move to an image with the arrows, or select some.") : markSelection(mark);
    marks.give(mark, {asset});
    selection.anchor = null;
    if (asset.number === panel().cursor().asset?.number) await move("next", {toImage: true});
  }

  async function undo() {
    if (!review.mayWrite) return toast("This token may only read.");
    const asset = await marks.undo();
    await review.refresh();
    if (asset && panel().contents() && (await panel().reveal(asset)) && review.detail.asset())
      review.open(panel().cursor().asset);
  }

  /** Opens or selects the image under the cursor. */
  async function choose(how) {
    const {asset} = panel().cursor();
    if (how === "open") asset && review.open(asset);
    else await (how === "toggle" ? toggle() : extend());
  }

  async function jump(row) {
    review.keepPlace();
    if (!(await panel().jump(row))) toast(`This view has no image in row ${count(row)} or after it.`);
  }

  function showKeys() {
    const dialog = document.body.appendChild(keysDialog(review.mayWrite));
    dialog.addEventListener("close", () => dialog.remove());
    dialog.showModal();
  }

  const all = {
    step: inTurn(step),
    mark: onSeen(mark, "Nothing was marked, since the images are still loading."),
    undo: inTurn(undo),
    choose: onSeen(choose, LOADING),
    jump: inTurn(jump),
    selectAll: inTurn(() => panel().contents().total && (selection.selectAll(panel().contents()), review.keepFocus())),
    deselect: inTurn(() => (selection.clear(), review.keepFocus())),
    showKeys,
  };

  /** What a key does here and now, or nothing if it is the browser's. */
  function actionOf({direction, command}, {target, shiftKey, repeat}) {
    const isOnTile = target.matches(".tile"),
      isOpen = review.detail.asset() !== null;
    // A key that is held down must not mark images faster than they can be seen.
    if (MARKS.includes(command)) return () => repeat || all.mark(command, isOnTile);
    if (command === "undo") return () => repeat || all.undo();
    if (command === "help") return showKeys;
    if (isOpen) {
      const isInGrid = review.view.tab === "compare" && !target.closest(".panel[tabindex]:focus");
      const steps = ["left", "right", ...(isInGrid ? ["up", "down"] : [])].includes(direction);
      return steps ? () => all.step(direction, false) : command === "zoom" && review.detail.zoom;
    }
    if (direction && isOnTile) return () => all.step(direction, shiftKey);
    if (direction) return (direction === "left" || direction === "right") && review.enter;
    if (command === "open" || command === "toggle") return isOnTile && (() => all.choose(command));
    const {focusSearch: search, focusRow: row, addCondition: filter} = review.filters;
    return {search, row, filter, swap: panel().swap, all: all.selectAll, deselect: all.deselect}[command];
  }

  function onKey(event) {
    const meaning = review.job && review.view.tab !== "failures" && meaningOf(event),
      action = meaning && actionOf(meaning, event);
    if (action) (event.preventDefault(), action());
  }

  addEventListener("keydown", onKey, {signal: review.signal});
  return all;
}
