// Draining and unloading, for a slot, a host or the whole farm.

import {request} from "../common/api.js";
import {toast} from "../common/controls.js";
import {button, h, setText} from "../common/dom.js";
import {counted} from "../common/format.js";

const TIMEOUT = 45_000;

/** A button that waits for its work, and says how that went. `work` returns the sentence, or throws. */
function action(farm, label, work, kind) {
  async function press() {
    element.ariaDisabled = "true";
    try {
      toast(await work());
    } catch (error) {
      toast(error.message, {kind: "bad"});
    }
    element.ariaDisabled = null;
    farm.refresh();
  }
  const element = button(label, press, {kind});
  return element;
}

async function drain(name, undo) {
  const slots = await request("drain", {method: "POST", body: {name, undo}, timeout: TIMEOUT});
  if (undo) return `${name} is no longer drained.`;
  return slots.every(slot => slot.state === "drained")
    ? `${name} is drained, and safe to switch off.`
    : `${name} takes nothing new. It is safe to switch off once it shows as drained.`;
}

async function unload(name) {
  const answers = await request("unload", {method: "POST", body: {name}, timeout: TIMEOUT});
  const having = outcome => answers.filter(answer => answer.outcome === outcome);
  const busy = having("busy").length,
    [failed] = having("failed");
  const freed = `Freed the models of ${counted(having("unloaded").length, "slot")}.`;
  if (failed)
    throw new Error(`${freed} ${counted(having("failed").length, "slot")} failed. ${failed.slot}: ${failed.error}`);
  return busy ? `${freed} Left ${counted(busy, "slot")} that ${busy === 1 ? "is" : "are"} not idle.` : freed;
}

export const unloadAllButton = farm => action(farm, "Unload idle models", () => unload(null));

/** The buttons of one slot or host. `update` takes its slots. */
export function slotActions(farm, name, noun) {
  let drainedAs = null;
  const drains = action(farm, "", () => drain(drainedAs ?? name, Boolean(drainedAs)), "small");
  const unloads = action(farm, "Unload", () => unload(name), "small");
  unloads.ariaLabel = `Unload ${name}`;
  const element = h(".actions", drains, unloads);
  return {
    element,
    update(slots) {
      // A slot's own button also undoes its worker's drain, which has no button.
      const by = noun === "slot" ? slots[0].drained_by : Object.hasOwn(farm.workers.drained, name) && name;
      drainedAs = by || null;
      const isDrained = Boolean(drainedAs);
      setText(drains, isDrained ? "Undo drain" : `Drain ${noun}`);
      drains.ariaLabel = `${drains.textContent} ${name}`;
      // Part of a host that is drained gets work again only with the host.
      drains.hidden = noun === "slot" && drainedAs === slots[0].host;
      unloads.hidden = !slots.length;
      element.hidden = !farm.mayWrite;
    },
  };
}
