// A view's images in rows. Only the rows in the window exist, so a million cost what a hundred do.

import {coalesced} from "../common/api.js";
import {button, h, keyedList, setText} from "../common/dom.js";
import {count} from "../common/format.js";
import {isImage, smallView} from "../common/media.js";
import {Listing} from "./listing.js";
import {clamp, oncePerFrame, range, track} from "./scrolling.js";
import {MOST_SELECTED} from "./selection.js";
import {TILE_WIDTHS, thumbnailSize, tileView} from "./tile.js";
import {filterOf} from "./view.js";

const GAP = 14,
  LINE = 18,
  MOST_SETTING_LINES = 3;
// Dragging the scroll bar passes thousands of rows, none of which should be fetched. Steady scrolling reads ahead.
const DEBOUNCE = 70;
const PRELOAD_TIMEOUT = 3000,
  POINTING = 1500;

/** A panel, as review.js describes them. A place in it is a position in the list. */
export function gallery(review) {
  const attributes = {role: "listbox", "aria-label": "Images", "aria-multiselectable": "true"};
  const grid = h(".gallery", {...attributes, onpointermove: () => (pointed = Date.now())});
  const news = button("", catchUp, {icon: "up", kind: "primary.news"}),
    newsText = news.appendChild(h("span"));
  const element = h("", grid, news);
  let listing = null,
    // What `listing` was read for: the filter and order, and the state of the job's marks and runs.
    read = {},
    // New images move the tiles, so they are held back while someone is looking around.
    held = 0,
    newest = null,
    pointed = 0,
    cursor = {position: 0, asset: null},
    wantedAt = null,
    shape = null,
    debounce = 0;

  const showTiles = keyedList(
    grid,
    tile => tile.key,
    () => {
      let place;
      const tile = tileView(review, "option", how => (point(place), review.choose(how)));
      // A dialog that closes gives the focus back to the tile that opened it, which the cursor may have left.
      tile.element.addEventListener("focus", () => review.view.image === null && point(place));
      return {
        ...tile,
        update({position, asset, tabbable}) {
          const {columns, width, rows} = shape;
          place = position;
          tile.update(asset, {width, tabbable});
          tile.element.style.left = `${(position % columns) * (width + GAP)}px`;
          tile.element.style.top = `${rows.offsetOf(Math.floor(position / columns))}px`;
          Object.assign(tile.element, {ariaPosInSet: position + 1, ariaSetSize: listing.total});
        },
      };
    },
  );

  const tileAt = position => grid.querySelector(`[aria-posinset="${position + 1}"]`);
  const point = position => (cursor = {position, asset: listing.at(position) ?? null});

  function measure(total = listing.total) {
    const room = grid.clientWidth,
      {size} = review;
    const wanted = Math.min(TILE_WIDTHS[size], size === "Large" ? room : (room - GAP) / 2);
    const columns = Math.max(Math.floor((room + GAP) / (wanted + GAP) + 1e-6), 1),
      width = (room + GAP) / columns - GAP;
    const settingLines = Math.min(Math.ceil(review.shown.length / (size === "Large" ? 3 : 2)), MOST_SETTING_LINES);
    const pitch = width * review.aspect + GAP + (size === "Small" ? 0 : 6 + LINE * (2 + settingLines));
    const scrolled = review.covered() - grid.getBoundingClientRect().top;
    const rows = track(Math.ceil(total / columns), pitch, innerHeight - review.covered(), scrolled);
    const [first, end] = [rows.first * columns, Math.min(rows.end * columns, total)];
    return {columns, width, rows, scrolled, settingLines, first, end};
  }

  function draw() {
    if (!listing || !grid.clientWidth) return;
    const before = shape;
    const {first, end, rows, columns, settingLines} = (shape = measure());
    const hadFocus = grid.contains(document.activeElement);
    grid.style.height = `${rows.length}px`;
    grid.style.setProperty("--setting-lines", settingLines);
    const entry = cursor.position >= first && cursor.position < end ? cursor.position : rows.leading * columns;
    const tiles = new Map();
    for (const position of range(first, end)) {
      // Two pages that were read at different moments may hold the same image.
      const asset = listing.at(position),
        key = asset && !tiles.has(asset.number) ? asset.number : `at ${position}`;
      tiles.set(key, {key, position, asset, tabbable: position === entry});
    }
    showTiles([...tiles.values()]);
    if (hadFocus && !grid.contains(document.activeElement)) tileAt(cursor.position)?.focus({preventScroll: true});
    news.hidden = held <= 0 || !isBrowsing();
    setText(newsText, `${count(held)} new`);
    clearTimeout(debounce);
    if (!end || read.view !== wanted().view) return;
    const moved = Math.abs(first - (before?.first ?? first)),
      isSteady = moved > 0 && moved < end - first;
    if (isSteady) fill(Math.max(2 * first - end, 0), Math.min(2 * end - first, listing.total));
    else debounce = setTimeout(fill, DEBOUNCE, first, end);
  }

  function fill(first, end) {
    if (!listing.has(first, end)) listing.load(first, end).then(drawSoon, review.failed);
  }

  const isBrowsing = () => shape.scrolled > GAP || grid.querySelector(":focus-visible") !== null || review.isEngaged();
  const mayMove = () => !isBrowsing() && Date.now() - pointed > POINTING;
  const orderOf = ({sort, order}) => (sort ? {sort} : {order: order ?? "newest"});
  const wanted = () => ({view: JSON.stringify([filterOf(review.view), orderOf(review.view)]), stamp: review.stamp()});

  function listingUpTo(number) {
    return new Listing(review.id, {...filterOf(review.view), ...orderOf(review.view), show: review.shown}, number);
  }

  /** So that a tile is never empty for a moment while the job runs. */
  async function preload(next) {
    const {first, end, width} = measure(next.total);
    const assets = range(first, end).map(position => next.at(position));
    const unseen = assets.filter(asset => asset && isImage(asset) && listing.positionOf(asset) === null);
    const pictures = new Map(unseen.map(asset => [asset.number, smallView(asset, thumbnailSize(width))]));
    const loads = Promise.allSettled([...pictures.values()].map(picture => picture.decode()));
    await Promise.race([loads, new Promise(resolve => setTimeout(resolve, PRELOAD_TIMEOUT))]);
    return pictures;
  }

  function adopt(next, asked) {
    if (asked.view !== wanted().view) return;
    [listing, read] = [next, asked];
    const found = cursor.asset && listing.positionOf(cursor.asset);
    if (found !== null) point(found);
    else if (!cursor.asset || listing.has(cursor.position)) point(clamp(cursor.position, 0, listing.total - 1));
    review.changed();
  }

  /** Reads another view, or the same at another place. */
  async function start(asked) {
    const {at} = wantedAt ?? review.view,
      next = listingUpTo(review.job.assets);
    wantedAt = null;
    const position = (at && (await next.find({image: at}))) ?? 0;
    await next.load(position, position + 1);
    if (asked.view !== wanted().view) return;
    [held, cursor] = [0, {position, asset: null}];
    adopt(next, asked);
    draw();
    if (shape && (at || shape.scrolled > 0)) scrollBy(0, shape.rows.toLead(Math.floor(position / shape.columns)));
    draw();
  }

  async function follow(asked) {
    const load = next => next.load(shape?.first ?? 0, shape?.end ?? 1);
    if (review.job.assets > listing.upTo) {
      const state = JSON.stringify([asked, review.job.assets]);
      if (newest?.state !== state) newest = {state, listing: listingUpTo(review.job.assets)};
      const next = await load(newest.listing);
      const movesNothing = () => range(shape.first, shape.end).every(at => next.at(at)?.file === listing.at(at)?.file);
      if (listing.total && mayMove()) review.preloaded = await preload(next);
      const admits = !listing.total || mayMove() || (!review.selection.isAll && movesNothing());
      held = admits ? 0 : next.total - listing.total;
      if (admits) adopt(next, asked);
      review.preloaded = new Map();
      if (admits || asked.stamp === read.stamp) return draw();
      const pinned = await load(listingUpTo(listing.upTo));
      held = next.total - pinned.total;
      adopt(pinned, asked);
    } else if (asked.stamp !== read.stamp) adopt(await load(listingUpTo(listing.upTo)), asked);
  }

  const refresh = coalesced(async () => {
    if (element.hidden) return;
    const asked = wanted();
    await (asked.view !== read.view || wantedAt ? start(asked) : follow(asked));
  });

  function catchUp() {
    go(orderOf(review.view).order === "newest" ? null : at());
    refresh().catch(review.failed);
  }

  function go(at) {
    wantedAt = {at};
  }

  function at() {
    if (!shape || shape.scrolled < GAP) return null;
    return listing.at(shape.rows.leading * shape.columns)?.file ?? review.view.at;
  }

  async function moveTo(position, {toTop = false} = {}) {
    await listing.load(position, position + 1);
    const {rows, columns} = measure();
    point(position);
    scrollBy(0, (toTop ? rows.toLead : rows.toReveal)(Math.floor(position / columns)));
    draw();
    tileAt(position)?.focus({preventScroll: true});
    return true;
  }

  async function step(direction) {
    const {columns, rows} = shape,
      screen = columns * rows.perScreen;
    const steps = {left: -1, right: 1, next: 1, up: -columns, down: columns, back: -screen, on: screen};
    const by = steps[direction] ?? (direction === "first" ? -Infinity : Infinity);
    const position = clamp(cursor.position + by, 0, listing.total - 1);
    return position !== cursor.position && moveTo(position);
  }

  async function reveal(asset) {
    const position = listing.positionOf(asset) ?? (await listing.find({image: asset.number}));
    return position !== null && moveTo(position);
  }

  async function jump(row) {
    const position = await listing.find({row});
    return position !== null && moveTo(position, {toTop: true});
  }

  async function numbersBetween(one = 0, other = listing.total - 1) {
    const [first, end, source] = [Math.min(one, other), Math.max(one, other) + 1, listing];
    if (end - first > MOST_SELECTED) return null;
    await source.load(first, end);
    return range(first, end).flatMap(position => source.at(position)?.number ?? []);
  }

  const drawSoon = oncePerFrame(() => (draw(), review.scrolled()));
  for (const name of ["scroll", "resize"]) addEventListener(name, drawSoon, {signal: review.signal, passive: true});
  news.hidden = true;
  return {
    element,
    refresh,
    draw,
    go,
    at,
    step,
    reveal,
    jump,
    numbersBetween,
    contents: () => (read.view === wanted().view ? listing : null),
    cursor: () => ({place: cursor.position, asset: cursor.asset}),
    whereabouts: () => `${count(cursor.position + 1)} of ${count(listing.total)}`,
    placeOf: asset => listing.positionOf(asset),
    canJump: () => true,
    tileWidth: () => shape?.width ?? 0,
  };
}
