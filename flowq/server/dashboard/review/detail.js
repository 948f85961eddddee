// One image, large, with its mark, its settings and the chain of calls that made it.

import {blob, jobPath, request} from "../common/api.js";
import {toast} from "../common/controls.js";
import {button, facts, h, icon, iconButton, setText} from "../common/dom.js";
import {bytes, entriesOf, valueOf} from "../common/format.js";
import {isImage, largeView, release} from "../common/media.js";
import {chainView} from "./chain.js";
import {readAssets} from "./listing.js";
import {captionOf, thumbnailSize} from "./tile.js";

const LONG_PROMPT = 160;

function aboutOf(asset, {fields}) {
  const {prompt, width, height, columns, output_name, ...settings} = asset.metadata;
  const sides = asset.width === null ? "" : `${asset.width} × ${asset.height} · `;
  const text = prompt ? valueOf(prompt) : captionOf(asset);
  const isRow = columns?.constructor === Object;
  const cells = isRow ? entriesOf(columns).filter(([, value]) => value !== prompt) : [];
  const results = Object.entries(asset.values ?? {}).filter(([name]) =>
    fields.some(one => one.name === name && one.kind === "result"),
  );
  return [
    h(text.length > LONG_PROMPT ? "p.prompt.long" : "p.prompt", {dir: "auto"}, text),
    facts([
      ...entriesOf({...Object.fromEntries(results), ...settings, columns: isRow ? null : (columns ?? null)}),
      ["format", `${sides}${String(asset.format).toUpperCase()} · ${bytes(asset.size)}`],
      ["asset number", asset.number],
    ]),
    ...(cells.length ? [h("h3", "Its row"), facts(cells)] : []),
  ];
}

/** `closed` is called when the user closes it. */
export function imageDetail(review, closed) {
  const [stage, title, about] = [h(".stage", {onclick: zoom}), h("h2.mono", {id: "image-title"}), h(".stack")];
  const [whereabouts, spoken] = [h("span.muted.whereabouts"), h("span.unseen", {role: "status"})];
  const chain = chainView(review.id);
  const original = h("a.button.bare", {"aria-label": "Download", title: "Download"}, icon("download"));
  const arrows = [
    iconButton("left", "Previous image", () => review.step("left", false)),
    iconButton("right", "Next image", () => review.step("right", false)),
  ];
  const close = iconButton("close", "Close", () => element.close());
  const markButton = (mark, label, symbol) => {
    const give = () => review.mark(review.marks.of(asset) === mark ? "none" : mark);
    return [mark, button(label, give, {icon: symbol, kind: mark})];
  };
  const marking = [markButton("picked", "Pick", "star"), markButton("rejected", "Reject", "ban")];
  const status = h("span.status");
  const element = h(
    "dialog.detail",
    {"aria-labelledby": "image-title", onclose, onclick: event => event.target === element && element.close()},
    stage,
    h(
      ".panel",
      {tabindex: 0, role: "group", "aria-label": "About the image"},
      h(".line", whereabouts, h(".actions.tools", arrows, original, close)),
      title,
      h(
        ".actions.marks",
        marking.map(([, one]) => one),
        status,
      ),
      about,
      h("h3", "What made it"),
      chain.element,
    ),
    spoken,
    h(".toasts", {role: "status"}),
  );
  let asset = null,
    stamp = null;
  close.autofocus = true;

  function onclose() {
    if (!element.open && asset) (hide(), closed());
  }

  function hide() {
    asset = null;
    release(stage);
    stage.replaceChildren();
    stage.classList.remove("actual");
    chain.show(null);
    element.close();
  }

  /** The scroll position stays from one image to the next, so the same spot of each can be compared. */
  function zoom() {
    if (!isImage(asset)) return;
    stage.classList.toggle("actual");
    stage.scrollTo((stage.scrollWidth - stage.clientWidth) / 2, (stage.scrollHeight - stage.clientHeight) / 2);
  }

  function show(next) {
    const isOther = next.number !== asset?.number;
    if (isOther || JSON.stringify(next.values) !== JSON.stringify(asset.values))
      about.replaceChildren(...aboutOf(next, review));
    asset = next;
    if (isOther) {
      const {scrollLeft, scrollTop} = stage;
      release(stage);
      stage.style.setProperty("--width", `${asset.width}px`);
      stage.style.setProperty("--height", `${asset.height}px`);
      stage.replaceChildren(largeView(asset, captionOf(asset), thumbnailSize(review.panel().tileWidth())));
      stage.scrollTo(scrollLeft, scrollTop);
      setText(title, asset.file);
      setText(spoken, element.open ? `${captionOf(asset)}, ${asset.file}` : "");
      Object.assign(original, {href: blob(asset.sha256), download: asset.file.split("/").at(-1)});
      chain.show(asset.number);
    }
    if (!element.open) element.showModal();
    update();
  }

  function update() {
    if (!asset) return;
    const mark = review.marks.of(asset),
      panel = review.panel();
    const isInView = panel.contents() !== null && panel.cursor().asset?.number === asset.number;
    setText(whereabouts, isInView ? panel.whereabouts() : "");
    for (const [name, one] of marking)
      Object.assign(one, {hidden: !review.mayWrite, ariaPressed: String(name === mark)});
    status.hidden = review.mayWrite || mark === "none";
    setText(status, (status.dataset.status = mark));
  }

  /** By its name, which outlasts a redo. A number finds even one that has been replaced. */
  async function read(image) {
    const readAt = performance.now();
    if (/^\d+$/.test(image)) return {...(await request(`${jobPath(review.id)}/assets/${image}`)), readAt};
    return (await readAssets({job_id: review.id, image, show: review.shown, limit: 1})).items[0];
  }

  /** Follows the address, and changes to the image itself. */
  async function refresh() {
    const {image} = review.view,
      isShown = asset && [asset.file, String(asset.number)].includes(image),
      latest = review.stamp();
    if (image === null || (isShown && stamp === latest)) return;
    try {
      const found = await read(image);
      if (!isShown && review.view.image === image) await review.panel().reveal(found);
      if (review.view.image === image && (asset || !isShown) && !review.signal.aborted) ((stamp = latest), show(found));
    } catch (error) {
      if (error.status !== 404 && error.status !== 422) throw error;
      if (review.view.image === image) (hide(), closed(), toast(error.message, {kind: "bad"}));
    }
  }

  review.signal.addEventListener("abort", hide);
  return {element, show, update, refresh, zoom, close: hide, asset: () => asset};
}
