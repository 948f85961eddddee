// The line that stays above the images: how many there are, and what can be done with them or with the selection.

import {queryOf} from "../common/address.js";
import {jobPath, request} from "../common/api.js";
import {confirmed, toast} from "../common/controls.js";
import {button, h, icon, iconButton, setText} from "../common/dom.js";
import {count, counted} from "../common/format.js";
import {isActive} from "../common/progress.js";
import {SEARCH_TIMEOUT} from "./listing.js";
import {isFiltered} from "./view.js";

/** On a phone, only its icon shows. */
const action = (label, symbol, onclick) => button(h("span.label", label), onclick, {icon: symbol, kind: "small"});

export function toolbar(review) {
  const {selection, marks} = review;
  const summary = h("strong.summary", {role: "status"});
  const selectAll = action("Select all", "all", review.selectAll),
    deselect = iconButton("close", "Clear the selection", review.deselect);
  const marking = [
    action("Pick", "star", () => review.mark("picked")),
    action("Reject", "ban", () => review.mark("rejected")),
    action("Unmark", "minus", () => review.mark("none")),
  ];
  const undo = action("Undo", "undo", review.undo),
    redo = button("", startRedo, {icon: "retry", kind: "small.primary"}),
    redoText = redo.appendChild(h("span"));
  const download = h(
    "a.button.small",
    {download: true, onclick: tellOfDownload},
    icon("download"),
    h("span.label", "Download"),
  );
  const help = iconButton("keyboard", "Keyboard shortcuts", review.showKeys);
  help.classList.add("for-keyboard");

  /** Those that were chosen one by one are wanted whatever their mark. */
  function archiveQuery() {
    const everyMark = ["picked", "rejected", "none"];
    return selection.numbers.size ? {numbers: selection.ranges, mark: everyMark} : review.wholeFilter();
  }

  function tellOfDownload() {
    const leavesOut = !archiveQuery().mark.length && marks.counts.rejected > 0;
    toast(`Downloading a zip with its manifest.${leavesOut ? " Rejected images are left out." : ""}`);
  }

  async function startRedo() {
    if (isActive(review.job)) return toast("Images can be redone once the job has ended or is paused.");
    const question = {
      title: `Redo ${counted(marks.counts.rejected, "rejected image")}?`,
      text:
        "Each is drawn again with a new seed, under the same name, and so is whatever was made from it. " +
        `This is about the whole job, whatever the filter. Afterwards, \`flowq export ${review.id}\` updates its output folder.`,
      action: "Redo",
    };
    if (!(await confirmed(question))) return;
    redo.ariaDisabled = "true";
    try {
      const {redrawn, warnings} = await request(`${jobPath(review.id)}/redo`, {
        method: "POST",
        timeout: SEARCH_TIMEOUT,
      });
      toast([`Drawing ${counted(redrawn, "image")} again.`, ...warnings].join(" "), {
        kind: warnings.length ? "warn" : "info",
      });
    } catch (error) {
      toast(error.message, {kind: "bad"});
    }
    redo.ariaDisabled = null;
    review.refreshJob();
  }

  function summaryOf(total) {
    if (total === undefined) return review.fault ? "" : "Searching…";
    if (selection.all)
      return selection.all.total < total ? `${count(selection.all.total)} selected` : `All ${count(total)} selected`;
    if (!selection.isEmpty) return `${count(selection.numbers.size)} selected`;
    return isFiltered(review.view)
      ? `${count(total)} of ${counted(Math.max(marks.total, total), "image")}`
      : counted(total, "image");
  }

  function update() {
    const total = review.panel().contents()?.total,
      selects = !selection.isEmpty;
    // A count that changes every second would leave a screen reader no time for anything else.
    summary.ariaLive = isActive(review.job) && !selects ? "off" : "polite";
    setText(summary, summaryOf(total));
    element.classList.toggle("selects", selects);
    selectAll.hidden = !total || selection.all?.total >= total;
    deselect.hidden = !selects;
    for (const one of marking) one.hidden = !review.mayWrite || !selects;
    undo.hidden = !review.mayWrite || !marks.canUndo || selects;
    redo.hidden = !review.mayWrite || !marks.counts.rejected || selects;
    setText(redoText, `Redo ${count(marks.counts.rejected)}`);
    redo.title = "Draw the rejected images again, with new seeds";
    download.hidden = !total;
    download.href = `/api/${jobPath(review.id)}/archive${queryOf(archiveQuery())}`;
  }

  const element = h(
    ".toolbar",
    h(".line.start", deselect, summary, selectAll),
    h(".actions", marking, undo, download, redo, help),
  );
  return {element, update};
}
