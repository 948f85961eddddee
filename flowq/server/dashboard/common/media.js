// Shows an asset for what it is: an image, a video, a sound or some other file.

import {blob, thumbnail} from "./api.js";
import {h, icon} from "./dom.js";
import {bytes} from "./format.js";

const SHOWN_AS_THEY_ARE = ["png", "jpeg", "webp", "gif"];
const VIDEOS = ["mp4", "m4v", "mov", "webm", "mkv"],
  SOUNDS = ["mp3", "wav", "flac", "ogg", "opus", "m4a"];

const formatOf = asset => String(asset.format ?? "file").toLowerCase();
const isVideo = asset => VIDEOS.includes(formatOf(asset));
export const isImage = asset => asset.width != null && !isVideo(asset);

function placeholder(asset, remark) {
  return h("span.placeholder", icon("file"), h("strong", formatOf(asset).toUpperCase()), h("span", remark));
}

/** A small picture of at most `size` pixels. Of a video it is the first frame. */
export function smallView(asset, size) {
  const loaded = event => event.target.classList.add("loaded");
  const instead = remark => event => event.target.replaceWith(placeholder(asset, remark));
  if (isImage(asset))
    return h("img", {src: thumbnail(asset.sha256, size), alt: "", onload: loaded, onerror: instead("not available")});
  if (!isVideo(asset)) return placeholder(asset, bytes(asset.size));
  const source = {src: blob(asset.sha256), preload: "metadata", loop: true, playsinline: true, tabindex: -1};
  const video = h("video", {...source, onloadeddata: loaded, onerror: instead(bytes(asset.size))});
  video.muted = true;
  video.addEventListener("pointerenter", () => video.play().catch(() => {}));
  video.addEventListener("pointerleave", () => video.pause());
  return h("span.film", video, h("span.badge", icon("play"), formatOf(asset).toUpperCase()));
}

/** `smallSize` is that of the small picture which the browser has already. It shows until the large one has come. */
export function largeView(asset, label, smallSize) {
  const instead = remark => () => element.replaceWith(placeholder(asset, remark));
  const player = {
    src: blob(asset.sha256),
    controls: true,
    "aria-label": label,
    onerror: instead("This browser cannot play it. Download it instead."),
  };
  let element;
  if (isImage(asset)) {
    const small = h("img", {src: thumbnail(asset.sha256, smallSize), alt: ""});
    const src = SHOWN_AS_THEY_ARE.includes(formatOf(asset)) ? blob(asset.sha256) : thumbnail(asset.sha256, 1024);
    const onerror = instead("It could not be loaded. The store may have lost it.");
    element = h(".layers", small, h("img", {src, alt: label, onload: () => small.remove(), onerror}));
  } else if (isVideo(asset)) {
    element = h("video", {...player, loop: true, playsinline: true});
    element.muted = true;
    element.autoplay = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  } else if (SOUNDS.includes(formatOf(asset))) element = h("audio", player);
  else element = placeholder(asset, `${bytes(asset.size)}. Download it to open it.`);
  return element;
}

/** A browser has six connections to a server, and a player that has left the page would keep its own. */
export function release(container) {
  for (const player of container.querySelectorAll("video, audio")) (player.removeAttribute("src"), player.load());
}
