// Reviewing a job's images: the filter, the gallery or the grid, the selection, the marks and the open image.
//
// The gallery and the grid are panels. Each has a cursor, and offers the same functions, so that keys and marks work
// alike in both. An open image is the one under the cursor.
//
//   refresh()             Reads whatever has changed.    contents()    {total, upTo}, or null until the view is read.
//   draw()                Shows what it has.             cursor()      {place, asset}.
//   at(), go(at)          Its scroll position, as text.  whereabouts() The cursor's place, in words.
//   step(direction), reveal(asset), jump(row)            Move the cursor, and say whether it moved.
//   placeOf(asset)        Null unless it has been read.
//   numbersBetween(a, b)  Of the images from one place to another, or of all. Null if they are too many.

import {navigate, place} from "../common/address.js";
import {coalesced, jobPath, request} from "../common/api.js";
import {segments} from "../common/controls.js";
import {button, h, notices, setText} from "../common/dom.js";
import {isActive} from "../common/progress.js";
import {commands} from "./commands.js";
import {comparison} from "./compare.js";
import {imageDetail} from "./detail.js";
import {aspectOf} from "./fields.js";
import {filterBar} from "./filters.js";
import {gallery} from "./gallery.js";
import {SEARCH_TIMEOUT} from "./listing.js";
import {Marks} from "./marks.js";
import {Selection} from "./selection.js";
import {TILE_WIDTHS} from "./tile.js";
import {toolbar} from "./toolbar.js";
import {NO_FILTER, filterOf, isFiltered, linkTo, listOf, viewOf} from "./view.js";

const FIELDS_PAUSE = 5000,
  SAVE_PAUSE = 250,
  LONGEST_REST = 5000;

export function reviewSection(id, signal, {refreshJob, changed}) {
  /** What the parts share. */
  const review = {
    id,
    signal,
    refreshJob,
    job: null,
    mayWrite: false,
    view: viewOf(place()),
    fields: [],
    /** The names of the fields that a tile shows. */
    shown: [],
    aspect: 1,
    size: Object.hasOwn(TILE_WIDTHS, localStorage.tiles) ? localStorage.tiles : "Medium",
    fault: "",
    /** Pictures that are ready for tiles which are about to be made, by their image's number. */
    preloaded: new Map(),
    selection: new Selection(),
    marks: new Marks(id, {changed: () => (draw(), refresh()), undoAsked: () => review.undo()}),
    panel: () => panels[review.view.tab] ?? panels.images,
    /** The height of the window's top that the toolbar covers. */
    covered: () => bar.element.offsetHeight + 6,
    isEngaged: () => !review.selection.isEmpty || review.view.image !== null,
    /** Changes whenever images that were read earlier may be out of date. A later run replaces images as it goes. */
    stamp() {
      const {run, status, assets} = review.job;
      return JSON.stringify([review.marks.stamp, review.shown, run, status, run > 1 && assets]);
    },
    /** What finds all the images of the panel. */
    wholeFilter() {
      const {search, where, mark} = review.view;
      return {search, where: [...where, ...(review.panel().contents()?.conditions ?? [])], mark};
    },
    linkTo: changes => linkTo(id, {...review.view, at: null, image: null, ...changes}),
    go: (changes, options) => visit(review.linkTo(changes), options),
    changed: draw,
    failed,
    refresh: () => refresh(),
    enter: () => review.panel().element.querySelector('.tile[tabindex="0"]')?.focus(),
    /** For a button that is about to be hidden. */
    keepFocus: () => bar.element.contains(document.activeElement) && element.focus({preventScroll: true}),
    /** So that Back returns to where the images are scrolled now. */
    keepPlace: () => (savePlace(), history.pushState(null, "")),
    scrolled: saveSoon,
    open,
  };
  Object.assign(review, commands(review));
  const panels = {images: gallery(review), compare: comparison(review)};
  const [filters, bar, detail] = [filterBar(review), toolbar(review), imageDetail(review, closed)];
  Object.assign(review, {filters, detail});

  const sizes = segments("Tile size", Object.keys(TILE_WIDTHS), resize);
  const [faults, why] = [h(".stack.tight", {role: "alert"}), h("span")];
  const showFaults = notices(faults),
    clear = button("Show all images", () => review.go(NO_FILTER));
  const empty = h(".card.empty", {hidden: true}, why, clear);
  const panelElements = Object.values(panels).map(panel => panel.element);
  const element = h(
    ".review",
    {tabindex: -1},
    filters.element,
    bar.element,
    faults,
    empty,
    panelElements,
    detail.element,
  );
  let saving = 0,
    followed = null,
    // Following a large job takes the server's time, and is given a third of it at most.
    restUntil = 0,
    fieldsRead = {version: undefined, time: 0},
    // Closing an image that was opened from here is a step back, so that Back does not open it again.
    wasOpenedHere = false;

  function visit(href, options) {
    savePlace();
    navigate(href, options);
    go(place());
  }

  /** Browsers refuse changes of the address that come as fast as a held key repeats. */
  function saveSoon() {
    clearTimeout(saving);
    saving = setTimeout(savePlace, SAVE_PAUSE);
  }

  function savePlace() {
    // Where the address is not the one that was followed last, its event is still to come.
    if (signal.aborted || !review.job || review.view.tab === "failures" || location.hash !== followed) return;
    if (review.panel().contents()) review.view.at = review.panel().at();
    if (linkTo(id, review.view) !== followed) history.replaceState(null, "", linkTo(id, review.view));
    followed = location.hash;
  }

  function open(asset) {
    detail.show(asset);
    if (review.view.image === null) {
      wasOpenedHere = true;
      savePlace();
      visit(linkTo(id, {...review.view, image: asset.file}));
    } else {
      review.view.image = asset.file;
      saveSoon();
      refresh();
    }
  }

  function closed() {
    if (review.view.image === null) return;
    wasOpenedHere ? history.back() : visit(linkTo(id, {...review.view, image: null}), {replace: true});
  }

  function resize(name) {
    const at = review.panel().at();
    localStorage.tiles = review.size = name;
    if (at) review.panel().go(at);
    draw();
    refresh();
  }

  function draw() {
    if (signal.aborted || !review.job) return;
    const {view, selection} = review;
    element.hidden = sizes.element.hidden = view.tab === "failures";
    for (const [name, panel] of Object.entries(panels)) panel.element.hidden = name !== view.tab;
    changed();
    if (element.hidden) return;
    const contents = review.panel().contents();
    sizes.choose((element.dataset.size = review.size));
    element.classList.toggle("selecting", !selection.isEmpty);
    review.panel().element.classList.toggle("outdated", !contents);
    review.panel().element.classList.toggle("refused", !contents && Boolean(review.fault));
    showFaults(review.fault ? [{kind: "bad", text: review.fault}] : []);
    empty.hidden = contents?.total !== 0;
    clear.hidden = !isFiltered(view);
    const none = isActive(review.job) ? "Images appear here as they are saved." : "This job has saved no images.";
    setText(why, isFiltered(view) ? "No image matches." : none);
    filters.update();
    bar.update();
    review.panel().draw();
    detail.update();
  }

  async function readFields() {
    const version = `${review.job.assets} ${review.job.run} ${review.job.status}`;
    const isDue = !isActive(review.job) || !review.fields.length || Date.now() - fieldsRead.time > FIELDS_PAUSE;
    if (version === fieldsRead.version || !isDue) return;
    const {fields, shown} = await request(`${jobPath(id)}/fields`, {timeout: SEARCH_TIMEOUT});
    Object.assign(review, {fields, shown, aspect: aspectOf(fields)});
    element.style.setProperty("--aspect", review.aspect);
    fieldsRead = {version, time: Date.now()};
  }

  const refresh = coalesced(async () => {
    // Images that are read between two marks would be out of date at once.
    if (signal.aborted || !review.job || review.view.tab === "failures" || review.marks.isSending) return;
    try {
      await readFields();
      await review.panel().refresh();
      await detail.refresh();
      review.fault = "";
      draw();
    } catch (error) {
      failed(error);
    }
  });

  /** main.js reports a server that does not answer. An error with no status is a fault of this page. */
  function failed(error) {
    review.fault = error.status === 0 ? "" : error.message;
    if (error.status === undefined) reportError(error);
    // Drawing would ask for the same again at once. The next reading of the job does it.
    showFaults(review.fault ? [{kind: "bad", text: review.fault}] : []);
    if (!review.panel().contents()) draw();
  }

  function go(address) {
    if (location.hash === followed) return;
    followed = location.hash;
    const [before, view] = [review.view, viewOf(address)];
    const differs = of => JSON.stringify(of(before)) !== JSON.stringify(of(view));
    const isOtherList = differs(listOf),
      isClosing = before.image !== null && view.image === null;
    if (view.image === null) ((wasOpenedHere = false), detail.close());
    review.view = view;
    // "All" of the gallery has the contact sheets, and that of the grid has not.
    if (differs(filterOf) || (review.selection.isAll && before.tab !== view.tab)) review.selection.clear();
    if (isOtherList) [review.selection.anchor, review.fault] = [null, ""];
    if (!review.job || isOtherList || (before.at !== view.at && before.image === view.image))
      review.panel().go(view.at);
    draw();
    if (isClosing && !isOtherList) (review.enter(), savePlace());
    refresh();
  }

  function update(job, mayWrite) {
    const isNew = job !== review.job;
    Object.assign(review, {job, mayWrite});
    draw();
    if (isNew) readMarks();
  }

  const readMarks = coalesced(async () => {
    await review.marks.read().catch(() => {});
    draw();
    if (Date.now() < restUntil) return;
    const start = Date.now();
    await refresh();
    restUntil = Date.now() + Math.min(2 * (Date.now() - start), LONGEST_REST);
  });

  addEventListener("beforeunload", event => review.marks.isSending && event.preventDefault(), {signal});
  return {
    element,
    tools: sizes.element,
    go,
    update,
    linkTo: review.linkTo,
    view: () => review.view,
    marks: review.marks,
  };
}
