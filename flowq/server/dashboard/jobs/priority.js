// A job's priority, as a button on its page that changes it.

import {jobPath, request} from "../common/api.js";
import {field, modal, toast} from "../common/controls.js";
import {button, h, setText} from "../common/dom.js";

/** `changed` is called once the server has the new priority. */
export function priorityControl(farm, changed) {
  let job = null;
  const [label, shown] = [h("span"), h("span.chip")];
  const change = button(label, ask, {icon: "up"});

  function ask() {
    const input = h("input", {type: "number", step: 1, required: true, value: job.options.priority});
    const refusal = h("p.bad", {role: "alert"});
    const hint = "A higher job gets the slots first. Running work is not interrupted, and a paused job stays paused.";
    async function save(event) {
      event.preventDefault();
      try {
        await request(`${jobPath(job.id)}/priority`, {method: "POST", body: {priority: input.valueAsNumber}});
      } catch (error) {
        return setText(refusal, error.message);
      }
      dialog.close();
      toast(`The job has priority ${input.valueAsNumber}.`);
      changed();
    }
    const actions = h(".actions.end", h("button.button.primary", "Save"));
    const form = h("form.stack", {onsubmit: save}, field("Priority", input, hint), refusal, actions);
    const dialog = modal("Change the priority", form);
    dialog.addEventListener("close", () => dialog.remove());
    document.body.append(dialog);
    dialog.showModal();
    input.select();
  }

  return {
    element: h("span.priority", change, shown),
    update(latest) {
      job = latest;
      for (const element of [label, shown]) setText(element, `Priority ${job.options.priority}`);
      change.hidden = !farm.mayWrite || job.status === "completed";
      shown.hidden = !change.hidden || job.options.priority === 0;
    },
  };
}
