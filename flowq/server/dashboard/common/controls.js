// Form fields, dialogs and passing messages, as every page has them.

import {button, h, icon, iconButton, prose} from "./dom.js";

const TOAST_TIME = 8000;
let ids = 0,
  toastTimer = 0;

const newId = () => `control-${++ids}`;

/** A control under its label, with a hint that a screen reader reads with it. */
export function field(label, control, hint) {
  const note = hint && h("span.hint", {id: newId()}, typeof hint === "string" ? prose(hint) : hint);
  control.id ||= newId();
  if (note) control.setAttribute("aria-describedby", note.id);
  return h(".field", h("label", {for: control.id}, label), control, note);
}

/** `options` are `[value, label]` pairs. */
export function select(options, onchange) {
  const element = h("select", {onchange: () => onchange?.(element.value)});
  setOptions(element, options);
  return element;
}

/** Options that are the same stay as they are, since replacing them would close a menu that is open. */
export function setOptions(element, options, value = element.value) {
  const present = [...element.options].map(option => [option.value, option.textContent]);
  if (JSON.stringify(present) !== JSON.stringify(options))
    element.replaceChildren(...options.map(([value, label]) => h("option", {value}, label)));
  if (element.value !== value && options.some(([one]) => one === value)) element.value = value;
}

/** A row of buttons of which one is pressed. `choose` shows a choice, and does not report it. */
export function segments(label, names, onchoose) {
  const buttons = new Map(names.map(name => [name, h("button", {type: "button", onclick: () => press(name)}, name)]));
  const choose = chosen => buttons.forEach((element, name) => (element.ariaPressed = String(name === chosen)));
  const press = name => (choose(name), onchoose(name));
  return {element: h(".segments", {role: "group", "aria-label": label}, [...buttons.values()]), choose, buttons};
}

/** A dialog to put in the page and open with `showModal()`. Escape, its button and a click beside it close it. */
export function modal(title, ...children) {
  const heading = h("h2", {id: newId(), dir: "auto"}, title);
  const element = h(
    "dialog.modal",
    {"aria-labelledby": heading.id, onmousedown: event => event.target === element && element.close()},
    h(
      ".stack",
      h(
        ".line",
        heading,
        iconButton("close", "Close", () => element.close()),
      ),
      ...children,
    ),
  );
  return element;
}

/** Asks before something that is costly or hard to take back. */
export function confirmed({title, text, action, danger = false}) {
  const agree = button(action, () => dialog.close("yes"), {kind: danger ? "danger" : "primary"});
  const dialog = modal(
    title,
    h("p", prose(text)),
    h(
      ".actions.end",
      button("Not now", () => dialog.close()),
      agree,
    ),
  );
  document.body.append(dialog);
  dialog.showModal();
  agree.focus();
  return new Promise(resolve =>
    dialog.addEventListener("close", () => (dialog.remove(), resolve(dialog.returnValue === "yes"))),
  );
}

/** Says what has just happened, in place of the message before. One of the kind `bad` stays until it is dismissed. */
export function toast(text, {kind = "info", action} = {}) {
  // Whatever is outside an open dialog can be neither clicked nor read out, so such a dialog has a place of its own.
  const region = document.querySelector("dialog[open] .toasts") ?? document.getElementById("toasts");
  const act = action && button(action.label, () => (dismissToast(), action.run()), {kind: "small"});
  const element = h(`.toast.${kind}`, kind === "bad" && icon("alert"), prose(text), act);
  element.append(iconButton("close", "Dismiss", dismissToast));
  dismissToast();
  region.append(element);
  const expire = () => (element.matches(":hover, :focus-within") ? wait() : dismissToast());
  const wait = () => (toastTimer = setTimeout(expire, TOAST_TIME));
  if (kind !== "bad") wait();
}

export function dismissToast() {
  clearTimeout(toastTimer);
  document.querySelector(".toast")?.remove();
}
