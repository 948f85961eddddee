// A job's images, the newest first. Only the rows in view exist, so a million cost what a hundred do.

import {pictureOf} from "./api.js";
import {h, icon, keyedList, setText} from "./dom.js";
import {count, keyOf, shortened, valueOf} from "./format.js";
import {isActive} from "./pace.js";

const SIZES = {Small: 104, Medium: 168, Large: 300};
const GAP = 14,
  CAPTION = 44,
  SPARE_ROWS = 1;
// Browsers cap an element's height. Beyond this, a pixel of scrolling stands for more than one.
const TALLEST = 8_000_000;
// Dragging the scroll bar passes thousands of rows, none of which should be fetched.
const SETTLING = 70;
const PRELOAD_TIMEOUT = 3000,
  POINTING = 1500;

export function captionOf(asset) {
  return shortened(valueOf(asset.metadata.prompt || asset.metadata.name || `${asset.node} ${keyOf(asset)}`), 300);
}

export function gallery(link, numbering, signal) {
  const grid = h(".gallery", {role: "group", "aria-label": "Images", onkeydown: step, onpointermove: point});
  const empty = h(".card.empty", {hidden: true});
  const news = h("span"),
    catchUp = h("button.button.primary.news", {hidden: true, onclick: toNewest}, icon("up"), news);
  const choices = Object.keys(SIZES).map(name => h("button", {onclick: () => resize(name)}, name));
  let size = localStorage.tiles in SIZES ? localStorage.tiles : "Medium";
  // New images move every tile, so they are held back until they have loaded, and while someone is looking around.
  let latest = 0,
    shown = 0,
    preloaded = new Map(),
    preloading = false,
    pointed = 0;
  let focused = null,
    shape = null,
    frame = 0;

  function imageOf(asset) {
    const src = pictureOf(asset, shape.width * devicePixelRatio > 280 ? 512 : 256);
    return h("img", {src, alt: "", onload: event => event.target.classList.add("loaded")});
  }

  const showTiles = keyedList(
    grid,
    tile => tile.number,
    ({number}) => {
      const [picture, prompt, seed] = [h("span.picture"), h("span.clip", {dir: "auto"}), h("span.clip.mono")];
      const element = h(
        "a.tile",
        {href: `${link}/images/${number}`, "data-number": number, onfocus: () => (focused = number)},
        picture,
        h("span.caption", prompt, h("span.line.muted", seed, h("span.mono", `#${number}`))),
      );
      async function load() {
        if (!element.isConnected) return;
        const asset = await numbering.asset(number, latest).catch(() => void setTimeout(load, 2000));
        if (asset) fill(asset, imageOf(asset));
        else if (asset === null) setText(prompt, "Replaced by a later run");
      }
      function fill(asset, image) {
        picture.append(image);
        setText(prompt, (element.title = captionOf(asset)));
        setText(
          seed,
          asset.metadata.seed == null ? `${asset.width} × ${asset.height}` : `seed ${valueOf(asset.metadata.seed)}`,
        );
      }
      preloaded.has(number) ? fill(...preloaded.get(number)) : setTimeout(load, SETTLING);
      return {
        element,
        update({x, y, tabbable}) {
          Object.assign(element.style, {width: `${shape.width}px`, left: `${x}px`, top: `${y}px`});
          element.tabIndex = tabbable ? 0 : -1;
        },
      };
    },
  );

  function measure() {
    const room = grid.clientWidth,
      total = numbering.count(shown);
    const wanted = Math.min(SIZES[size], size === "Large" ? room : (room - GAP) / 2);
    const columns = Math.max(Math.floor((room + GAP) / (wanted + GAP) + 1e-6), 1),
      width = (room + GAP) / columns - GAP;
    const pitch = width + GAP + (size === "Small" ? 0 : CAPTION),
      full = Math.ceil(total / columns) * pitch;
    const stretch = full > TALLEST ? (full - innerHeight) / (TALLEST - innerHeight) : 1;
    grid.style.height = `${Math.min(full, TALLEST)}px`;
    shape = {total, columns, width, pitch, stretch};
  }

  function point() {
    pointed = Date.now();
  }

  const isBrowsing = () => grid.getBoundingClientRect().top < -GAP || grid.querySelector(":focus-visible") !== null;
  const mayMove = () => !isBrowsing() && Date.now() - pointed > POINTING;

  async function admitNewest() {
    const newest = latest,
      top = numbering.count(newest),
      found = new Map();
    const inView = shape.columns * Math.ceil(Math.max(innerHeight - grid.getBoundingClientRect().top, 1) / shape.pitch);
    const loads = Array.from({length: Math.min(top - shape.total, inView)}, async (_, position) => {
      const asset = await numbering.asset(numbering.number(top - position), newest),
        image = imageOf(asset);
      found.set(asset.number, [asset, image]);
      await image.decode();
    });
    preloading = true;
    await Promise.race([Promise.allSettled(loads), new Promise(resolve => setTimeout(resolve, PRELOAD_TIMEOUT))]);
    preloading = false;
    if (mayMove()) [shown, preloaded] = [Math.max(shown, newest), found];
    draw();
  }

  function draw() {
    if (!grid.clientWidth) return;
    shown ||= latest;
    measure();
    if (shown < latest && !preloading && mayMove()) admitNewest();
    const {total, columns, width, pitch, stretch} = shape,
      scrolled = -grid.getBoundingClientRect().top;
    const passed = Math.min(Math.max(scrolled, 0), TALLEST - innerHeight) * (stretch - 1),
      top = scrolled + passed;
    const first = Math.max(Math.floor(top / pitch) - SPARE_ROWS, 0) * columns;
    const end = Math.min(Math.max(Math.ceil((top + innerHeight) / pitch) + SPARE_ROWS, 1) * columns, total);
    const tiles = [];
    for (let position = first; position < end; position++) {
      const x = (position % columns) * (width + GAP),
        y = Math.floor(position / columns) * pitch - passed;
      tiles.push({number: numbering.number(total - position), x, y});
    }
    const entry = tiles.find(tile => tile.number === focused) ?? tiles.find(tile => tile.y >= scrolled);
    showTiles(tiles.map(tile => ({...tile, tabbable: tile === entry})));
    catchUp.hidden = shown === latest || !isBrowsing();
    setText(news, `${count(latest - shown)} new`);
  }

  function drawSoon() {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(draw);
  }

  function focus(number) {
    if (!grid.clientWidth || number > latest) return;
    if (number > shown) shown = latest;
    measure();
    const {total, columns, pitch, stretch} = shape,
      y = Math.floor((total - numbering.count(number)) / columns) * pitch;
    const scrolled = -grid.getBoundingClientRect().top,
      top = scrolled > 0 ? scrolled * stretch : scrolled;
    const wanted = Math.min(Math.max(top, y + pitch - innerHeight), y - GAP);
    if (Math.abs(wanted - top) > 1) scrollBy(0, (wanted > 0 ? wanted / stretch : wanted) - scrolled);
    focused = number;
    draw();
    grid.querySelector(`[data-number="${number}"]`)?.focus({preventScroll: true});
  }

  function step(event) {
    const {total, columns, pitch} = shape,
      screen = columns * Math.max(Math.floor(innerHeight / pitch), 1);
    const steps = {
      ArrowLeft: 1,
      ArrowRight: -1,
      ArrowUp: columns,
      ArrowDown: -columns,
      PageUp: screen,
      PageDown: -screen,
      Home: total,
      End: -total,
    };
    if (!(event.key in steps) || event.altKey || event.metaKey) return;
    event.preventDefault();
    focus(numbering.number(Math.min(Math.max(numbering.count(focused) + steps[event.key], 1), total)));
  }

  function toNewest() {
    shown = latest;
    scrollTo(0, 0);
    draw();
  }

  function resize(name) {
    localStorage.tiles = grid.dataset.size = size = name;
    for (const choice of choices) choice.ariaPressed = String(choice.textContent === name);
    preloaded.clear();
    showTiles([]);
    draw();
  }

  function update(job) {
    latest = job.assets;
    shown = grid.clientWidth ? Math.min(shown, latest) : latest;
    empty.hidden = numbering.count(latest) > 0;
    setText(empty, isActive(job) ? "Images appear here as they are saved." : "This job has saved no images.");
    draw();
  }

  resize(size);
  for (const name of ["scroll", "resize"]) addEventListener(name, drawSoon, {signal, passive: true});
  const tools = h(".segments", {role: "group", "aria-label": "Tile size"}, choices);
  return {element: h("", empty, grid, catchUp), tools, update, focus};
}
