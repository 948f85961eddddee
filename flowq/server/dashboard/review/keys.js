// The keys for reviewing, and the dialog that lists them.

import {modal} from "../common/controls.js";
import {h} from "../common/dom.js";

const DIRECTIONS = {
  ArrowLeft: "left",
  ArrowRight: "right",
  ArrowUp: "up",
  ArrowDown: "down",
  PageUp: "back",
  PageDown: "on",
  Home: "first",
  End: "last",
};
const LETTERS = {p: "picked", x: "rejected", u: "none", z: "undo", s: "swap", f: "filter", g: "row", a: "zoom"};
const OTHERS = {"/": "search", "?": "help", " ": "toggle", Enter: "open", Escape: "deselect"};
const WITH_CONTROL = {a: "all", z: "undo"};

const HELP = {
  Move: [
    [["←", "→", "↑", "↓"], "To the next image"],
    [["Home", "End"], "To the first or the last"],
    [["Enter"], "Open the image"],
    [["A"], "Show an open image at its actual size"],
    [["Esc"], "Close it, or clear the selection"],
  ],
  Mark: [
    [["P"], "Pick, and go to the next"],
    [["X"], "Reject, and go to the next"],
    [["U"], "Unmark, and go to the next"],
    [["Z"], "Undo"],
  ],
  Select: [
    [["Space"], "This image"],
    [["Shift + arrow"], "A range. Shift and a click do the same."],
    [["Ctrl + A"], "All that the filter finds"],
  ],
  Find: [
    [["/"], "Search prompts"],
    [["F"], "Add a filter"],
    [["G"], "Go to a row"],
    [["S"], "Swap the grid's axes"],
  ],
};

/** On a keyboard for another script, a letter is known by its place. */
function letterOf({key, code}) {
  return /^\p{L}$/u.test(key) && !/^[a-z]$/i.test(key) ? code.replace("Key", "").toLowerCase() : key.toLowerCase();
}

/** `{command}`, `{direction}` or null. A key is left to a field, a player or a dialog that has the focus. */
export function meaningOf(event) {
  if (event.altKey || event.isComposing || event.defaultPrevented) return null;
  if (event.target.closest("input, select, textarea, dialog.modal")) return null;
  if (event.ctrlKey || event.metaKey) {
    const command = !event.shiftKey && WITH_CONTROL[letterOf(event)];
    return command ? {command} : null;
  }
  if (event.key in DIRECTIONS)
    return event.target.closest("video, audio, .graph") ? null : {direction: DIRECTIONS[event.key]};
  const command = OTHERS[event.key] ?? LETTERS[letterOf(event)];
  return command ? {command} : null;
}

export function keysDialog(mayWrite) {
  const section = ([title, rows]) =>
    h(
      "section",
      h("h3", title),
      h(
        "dl.keys",
        rows.flatMap(([keys, meaning]) => [
          h(
            "dt",
            keys.map(key => h("kbd", key)),
          ),
          h("dd", meaning),
        ]),
      ),
    );
  const sections = Object.entries(HELP).filter(([title]) => mayWrite || title !== "Mark");
  const remark = mayWrite && h("p.hint", "While images are selected, a mark goes to all of them.");
  return modal("Keyboard shortcuts", ...sections.map(section), remark);
}
