// The form's table and the files that go with it. Each is uploaded as soon as it is chosen.

import {request} from "../common/api.js";
import {field, select, setOptions} from "../common/controls.js";
import {button, h, icon, notices, setText} from "../common/dom.js";
import {count, counted} from "../common/format.js";

const AT_ONCE = 4;
const UPLOAD_TIMEOUT = 1_800_000;
const MOST_OFFERED = 50;
const IMAGE = /\.(png|jpe?g|jfif|webp|gif|bmp|tiff?|avif|hei[cf])$/i;
const CAPTION = /\.(txt|caption)$/i;
const SHEET = /\.(csv|tsv|xlsx|parquet|jsonl)$/i;

async function* filesIn(entry) {
  if (entry.name.startsWith(".")) return;
  if (entry.isFile) return yield [entry.fullPath.slice(1), await new Promise((...ends) => entry.file(...ends))];
  const reader = entry.createReader();
  for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length;)
    for (const inner of some) yield* filesIn(inner);
}

/** What could give the rows, the likeliest first, as `[path, label]`. */
function candidates(paths) {
  const hasImages = paths.some(path => IMAGE.test(path));
  const rank = path => (SHEET.test(path) ? 0 : hasImages ? 2 : 1);
  const isCaption = path => CAPTION.test(path) && (hasImages || path.includes("/"));
  const tables = paths.filter(path => !IMAGE.test(path)).map(path => [rank(path) + 2 * isCaption(path), path, path]);
  const ofFolders = paths.filter(path => IMAGE.test(path) || isCaption(path));
  const folders = [...new Set(ofFolders.map(path => (path.includes("/") ? path.split("/")[0] : ".")))];
  const listed = folders.map(path => [
    1,
    path,
    path === "." ? "The photos, with their captions" : `The folder ${path}`,
  ]);
  return [...tables, ...listed]
    .sort(([one], [other]) => one - other)
    .slice(0, MOST_OFFERED)
    .map(([, ...pair]) => pair);
}

export function filesInput(signal, onchange) {
  /** By path: `{file, upload?, error?, isStarted?}`. */
  let entries = new Map(),
    running = 0,
    listing = 0,
    chosen = null;
  const picker = h("input.unseen", {
    type: "file",
    multiple: true,
    onchange() {
      add([...picker.files].map(file => [file.name, file]));
      picker.value = "";
    },
  });
  const zone = h(
    "label.dropzone",
    icon("upload"),
    h("strong", "Drop a table, or choose files"),
    h("span", "CSV, Excel, JSON, text or Parquet, with any images that it names. Or a folder of photos."),
    picker,
  );
  const table = select([], value => (chosen = value));
  const [state, faults] = [h("span.muted"), h(".stack.tight")];
  const showFaults = notices(faults);
  const clear = button("Remove all", () => ((entries = new Map()), (chosen = null), changed()), {kind: "small"});
  const details = h(".stack.tight", {hidden: true}, field("Rows from", table), h(".line", state, clear), faults);

  const isUploading = () => listing > 0 || [...entries.values()].some(({upload, error}) => !upload && !error);

  function show() {
    const all = [...entries],
      done = all.filter(([, {upload}]) => upload).length;
    const failed = all.filter(([, {error}]) => error).slice(0, 3);
    details.hidden = !all.length;
    setText(
      state,
      done === all.length
        ? `${counted(done, "file")} uploaded`
        : `${count(done)} of ${counted(all.length, "file")} uploaded`,
    );
    showFaults(
      failed.map(([path, {error}]) => ({kind: "bad", text: `${path} was not uploaded. ${error} Choose it again.`})),
    );
  }

  function changed() {
    const offered = candidates([...entries.keys()]);
    setOptions(table, offered, offered.some(([path]) => path === chosen) ? chosen : offered[0]?.[0]);
    show();
    onchange();
  }

  async function uploadSome() {
    running++;
    let shownAt = 0;
    for (const entry of entries.values()) {
      if (entry.isStarted || signal.aborted) continue;
      if (entries.get(entry.path) !== entry) break;
      entry.isStarted = true;
      try {
        const {sha256} = await request("blobs", {method: "POST", body: entry.file, signal, timeout: UPLOAD_TIMEOUT});
        entry.upload = {sha256};
      } catch (error) {
        entry.error = error.message;
      }
      if (Date.now() - shownAt > 500) (show(), (shownAt = Date.now()));
    }
    if (--running > 0 || signal.aborted) return;
    if ([...entries.values()].some(({isStarted}) => !isStarted)) uploadSome();
    else changed();
  }

  function add(pairs) {
    for (const [path, file] of pairs) entries.set(path, {path, file});
    for (let free = AT_ONCE - running; free > 0; free--) uploadSome();
    changed();
  }

  async function drop({items}) {
    zone.classList.remove("over");
    // They can be asked for only while the event lasts.
    const dropped = [...items]
      .filter(item => item.kind === "file")
      .map(item => [item.webkitGetAsEntry(), item.getAsFile()]);
    const pairs = [];
    listing++;
    try {
      for (const [entry, file] of dropped) {
        if (entry?.isDirectory) for await (const pair of filesIn(entry)) pairs.push(pair);
        else pairs.push([file.name, file]);
      }
    } catch (error) {
      return (
        showFaults([{kind: "bad", text: `The folder cannot be read: ${error.message}`}]),
        (details.hidden = false)
      );
    } finally {
      listing--;
    }
    add(pairs);
  }

  /** Null while any file is missing, since a folder would otherwise be drawn without it. */
  function options() {
    const all = [...entries];
    if (!table.value || all.some(([, {upload}]) => !upload)) return null;
    return {table: table.value, files: Object.fromEntries(all.map(([path, {upload}]) => [path, upload]))};
  }

  const highlight = isOver => zone.classList.toggle("over", isOver);
  return {element: h(".stack", zone, details), drop, highlight, options, isUploading};
}
