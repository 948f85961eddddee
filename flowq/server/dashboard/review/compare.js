// The comparison grid: some fields run down and others across. Only the cells in its window exist.

import {coalesced} from "../common/api.js";
import {h, keyedList, setText} from "../common/dom.js";
import {count, shortened} from "../common/format.js";
import {axesControl} from "./axes.js";
import {labelOf, labelView} from "./fields.js";
import {Table} from "./listing.js";
import {clamp, oncePerFrame, range, track} from "./scrolling.js";
import {MOST_SELECTED} from "./selection.js";
import {TILE_WIDTHS, tileView} from "./tile.js";
import {axisOf, filterOf, narrowed} from "./view.js";

const GAP = 10,
  LINE = 18,
  PAGE_MARGIN = 48;
// Steady scrolling reads some lines ahead. After a longer leap, nothing is read until the scrolling has paused.
const AHEAD = 4,
  DEBOUNCE = 70;
// With few columns, the tiles grow by up to this much to fill the width.
const GROWTH = 1.5;
// How many empty cells a step passes on its way to the next image.
const MOST_PASSED = 64;

/** A panel, as review.js describes them. A place in it is `{row, column}`, each from 0. */
export function comparison(review) {
  const [corner, columnHeadings, body] = [h(".corner", {role: "columnheader"}), h(""), h(".body", {role: "rowgroup"})];
  const head = h(".head", {role: "row", "aria-rowindex": 1}, corner, columnHeadings);
  const attributes = {role: "grid", "aria-label": "Comparison", "aria-multiselectable": "true"};
  const grid = h(".card.comparison", {...attributes, onscroll}, head, body);
  const axes = axesControl(chosen => review.go(chosen));
  const element = h(".stack.tight", axes.element, grid);
  let table = null,
    read = {},
    cursor = {row: 0, column: 0},
    wantedAt = null,
    shape = null,
    entry = cursor,
    lastTop = 0,
    debounce = 0;

  const assetAt = ({row, column}) => table.at(row, column)?.images[0] ?? null;
  const pairsOf = (axis, line) =>
    table.heading(axis, line)?.values.map((value, at) => [table[axis].fields[at], value]) ?? [];
  const galleryOf = pairs => review.linkTo({tab: "images", where: narrowed(review.view.where, pairs)});
  const labelsOf = (axis, line) => pairsOf(axis, line).map(pair => labelOf(review.fields, ...pair));

  /** It links to the gallery of its images, where they can be marked or downloaded together. */
  function headingView(axis, role) {
    const [prompt, values] = [h("span.prompt-text", {dir: "auto"}), h("span.values")];
    const link = h("a", prompt, values),
      element = h(".heading-cell", {role}, link);
    let shown = null;
    function update(line, isEntry) {
      const heading = table.heading(axis, line);
      link.tabIndex = isEntry ? 0 : -1;
      if (heading === shown) return;
      shown = heading;
      const text = shortened(heading?.prompt ?? "", 600);
      const pairs = pairsOf(axis, line).filter(([name]) => !(name === "prompt" && text));
      const labels = pairs.map(pair => labelOf(review.fields, ...pair));
      setText(prompt, text);
      values.replaceChildren(
        ...(heading && !text && !pairs.length ? ["All"] : pairs.map(pair => labelView(review.fields, ...pair))),
      );
      link.title = [text, ...labels].filter(Boolean).join("\n");
      heading ? (link.href = galleryOf(pairsOf(axis, line))) : link.removeAttribute("href");
    }
    return {element, update};
  }

  const showColumns = keyedList(
    columnHeadings,
    column => column,
    column => {
      const heading = headingView("columns", "columnheader");
      heading.element.ariaColIndex = column + 2;
      return {
        element: heading.element,
        update() {
          heading.update(column, column === entry.column);
          Object.assign(heading.element.style, {left: leftOf(column), width: `${shape.width}px`});
        },
      };
    },
  );

  const leftOf = column => `${shape.side + GAP + shape.columns.offsetOf(column)}px`;

  function cellView(row, column) {
    const tile = tileView(review, "gridcell", how => ((cursor = {row, column}), review.choose(how)));
    const more = tile.element.appendChild(h("a.badge.more"));
    tile.element.addEventListener("focus", () => review.view.image === null && (cursor = {row, column}));
    tile.element.ariaColIndex = column + 2;
    function update() {
      const cell = table.at(row, column),
        tabbable = row === entry.row && column === entry.column;
      tile.update(cell?.images[0], {width: shape.width, tabbable, vacancy: cell ? "No image" : "Loading"});
      tile.element.classList.toggle("vacant", cell?.count === 0);
      tile.element.style.left = leftOf(column);
      if ((more.hidden = !(cell?.count > 1))) return;
      setText(more, `+${count(cell.count - 1)}`);
      more.href = galleryOf([...pairsOf("rows", row), ...pairsOf("columns", column)]);
      more.ariaLabel = more.title = `All ${count(cell.count)} images of this cell`;
      more.tabIndex = tabbable ? 0 : -1;
    }
    return {...tile, update};
  }

  const showRows = keyedList(
    body,
    row => row,
    row => {
      const [heading, cells] = [headingView("rows", "rowheader"), h("")];
      const element = h(".row", {role: "row", "aria-rowindex": row + 2}, heading.element, cells);
      const showCells = keyedList(
        cells,
        column => column,
        column => cellView(row, column),
      );
      return {
        element,
        remove: () => showCells([]),
        update() {
          heading.update(row, row === entry.row);
          Object.assign(element.style, {top: `${shape.rows.offsetOf(row)}px`, height: `${shape.pitch}px`});
          showCells(range(shape.columns.first, shape.columns.end));
        },
      };
    },
  );

  const hasPrompts = axis => table[axis].fields.some(name => name === "row" || name === "prompt");

  function measure() {
    const across = grid.clientWidth,
      side = Math.round(hasPrompts("rows") ? clamp(across * 0.22, 104, 240) : clamp(across * 0.14, 92, 160));
    const room = across - side - GAP,
      least = Math.min(TILE_WIDTHS[review.size], review.size === "Large" ? room - GAP : room / 2 - GAP);
    const width = Math.floor(clamp(room / table.columns.total - GAP, least, least * GROWTH));
    const top = 16 + LINE * (Math.max(table.columns.fields.length, 1) + (hasPrompts("columns") ? 2 : 0));
    const isNameless = review.size === "Small" || width < TILE_WIDTHS.Small;
    const headingHeight = 16 + LINE * (table.rows.fields.length + (hasPrompts("rows") ? 2 : 0));
    const pitch = Math.max(width * review.aspect + GAP + (isNameless ? 0 : LINE + 2), headingHeight);
    const tallest = Math.max(innerHeight - review.covered() - PAGE_MARGIN, 240);
    const rows = track(table.rows.total, pitch, tallest - top, grid.scrollTop);
    return {
      side,
      top,
      width,
      pitch,
      isNameless,
      tallest,
      rows,
      columns: track(table.columns.total, width + GAP, room, grid.scrollLeft),
    };
  }

  const tileAt = ({row, column}) => body.querySelector(`[aria-rowindex="${row + 2}"] [aria-colindex="${column + 2}"]`);

  function draw() {
    if (!table || element.hidden) return;
    axes.element.hidden = false;
    axes.update({rows: table.rows.fields, columns: table.columns.fields}, review.fields);
    if ((grid.hidden = !table.total) || !grid.clientWidth) return;
    const before = shape;
    const {side, top, tallest, rows, columns} = (shape = measure());
    const hadFocus = body.contains(document.activeElement);
    const within = (line, {first, end, leading}) => (line >= first && line < end ? line : leading);
    entry = {row: within(cursor.row, rows), column: within(cursor.column, columns)};
    Object.assign(grid, {ariaRowCount: table.rows.total + 1, ariaColCount: table.columns.total + 1});
    grid.style.maxHeight = `${tallest}px`;
    grid.style.setProperty("--side-width", `${side}px`);
    grid.classList.toggle("nameless", shape.isNameless);
    head.style.height = `${top}px`;
    head.style.width = body.style.width = `${side + GAP + columns.length}px`;
    body.style.height = `${rows.length}px`;
    setText(corner, table.rows.fields.join(", "));
    showColumns(range(columns.first, columns.end));
    showRows(range(rows.first, rows.end));
    if (hadFocus && !body.contains(document.activeElement)) tileAt(cursor)?.focus({preventScroll: true});
    clearTimeout(debounce);
    if (read.view !== wanted().view) return;
    const moved = before
      ? Math.abs(rows.first - before.rows.first) + Math.abs(columns.first - before.columns.first)
      : 0;
    const ahead = axis => ({
      first: Math.max(shape[axis].first - AHEAD, 0),
      end: Math.min(shape[axis].end + AHEAD, table[axis].total),
    });
    if (moved > 0 && moved <= AHEAD) fill(ahead("rows"), ahead("columns"));
    else debounce = setTimeout(fill, DEBOUNCE, rows, columns);
  }

  function fill(rows, columns) {
    if (!table.has(rows, columns)) table.load(rows, columns).then(drawSoon, review.failed);
  }

  const queryOf = view => ({...filterOf(view), rows: axisOf(view.rows), columns: axisOf(view.columns)});
  const wanted = () => ({view: JSON.stringify(queryOf(review.view)), stamp: `${review.stamp()} ${review.job.assets}`});
  const just = line => ({first: line, end: line + 1});

  const refresh = coalesced(async () => {
    const asked = wanted(),
      starts = asked.view !== read.view || wantedAt;
    if (element.hidden || !(starts || asked.stamp !== read.stamp)) return;
    const [row = 0, column = 0] = (/^(\d{1,9}),(\d{1,9})$/.exec((wantedAt ?? review.view).at) ?? [])
      .slice(1)
      .map(Number);
    const next = new Table(review.id, queryOf(review.view), review.job.assets);
    wantedAt = null;
    await (starts || !shape ? next.load(just(row), just(column)) : next.load(shape.rows, shape.columns));
    if (asked.view !== wanted().view) return;
    // The cursor stays with its image, which a filter or a new row may have moved.
    const followed = !starts && assetAt(cursor) && next.placeOf(assetAt(cursor)),
      hasMoved = followed && (followed.row !== cursor.row || followed.column !== cursor.column);
    [table, read] = [next, asked];
    cursor = inside(starts ? {row, column} : followed || cursor);
    const place = cursor;
    review.changed();
    if (starts && table.total) scrollTo(cursor, "toLead");
    else if (hasMoved && body.contains(document.activeElement)) tileAt(place)?.focus({preventScroll: true});
  });

  function inside({row, column}) {
    return {row: clamp(row, 0, table.rows.total - 1), column: clamp(column, 0, table.columns.total - 1)};
  }

  function scrollTo({row, column}, how) {
    const {rows, columns} = measure();
    grid.scrollBy(columns[how](column), rows[how](row));
    draw();
  }

  async function moveTo(place, how = "toReveal") {
    await table.load(just(place.row), just(place.column));
    scrollTo((cursor = place), how);
    tileAt(place)?.focus({preventScroll: true});
    tileAt(place)?.scrollIntoView({block: "nearest", inline: "nearest"});
    return true;
  }

  function beside({row, column}, direction) {
    const screen = shape.rows.perScreen,
      wraps = column + 1 === table.columns.total && row + 1 < table.rows.total;
    const steps = {left: [0, -1], right: [0, 1], up: [-1, 0], down: [1, 0], back: [-screen, 0], on: [screen, 0]};
    Object.assign(steps, {next: wraps ? [1, -column] : [0, 1], first: [-row, -column], last: [Infinity, Infinity]});
    const place = inside({row: row + steps[direction][0], column: column + steps[direction][1]});
    return place.row === row && place.column === column ? null : place;
  }

  async function step(direction, {toImage = false} = {}) {
    let place = beside(cursor, direction);
    for (let passed = 0; place && passed < MOST_PASSED; passed++, place = beside(place, direction)) {
      await table.load(just(place.row), just(place.column));
      if (!toImage || assetAt(place)) return moveTo(place);
    }
    return false;
  }

  async function reveal(asset) {
    if (table.total) await table.load(shape.rows, shape.columns);
    const place = table.placeOf(asset);
    return place !== null && moveTo(place);
  }

  const axisOfRows = () => ["rows", "columns"].find(axis => table?.[axis].fields[0] === "row");

  async function jump(number) {
    const axis = axisOfRows(),
      line = await table.linesBefore(axis, number);
    const place = {row: shape.rows.leading, column: shape.columns.leading, [axis === "rows" ? "row" : "column"]: line};
    return line < table[axis].total && moveTo(place, "toLead");
  }

  /** In the rectangle between two places. Of a cell with several images, only the one that shows counts. */
  async function numbersBetween(one = {row: 0, column: 0}, other = inside({row: Infinity, column: Infinity})) {
    const span = side => ({first: Math.min(one[side], other[side]), end: Math.max(one[side], other[side]) + 1});
    const [rows, columns, source] = [span("row"), span("column"), table];
    if ((rows.end - rows.first) * (columns.end - columns.first) > MOST_SELECTED) return null;
    const numbers = [];
    for (const row of range(rows.first, rows.end))
      for (const column of range(columns.first, columns.end)) {
        await source.load(just(row), just(column));
        numbers.push(...(source.at(row, column)?.images ?? []).map(asset => asset.number));
      }
    return numbers;
  }

  /** The page would not scroll on until the grid had reached its end, so going down in it brings all of it into view. */
  function onscroll() {
    const below = grid.getBoundingClientRect().bottom + GAP - innerHeight;
    if (below > 1 && grid.scrollTop > lastTop) scrollBy(0, Math.min(below, grid.scrollTop - lastTop));
    lastTop = grid.scrollTop;
    drawSoon();
  }

  const drawSoon = oncePerFrame(() => (draw(), review.scrolled()));
  addEventListener("resize", drawSoon, {signal: review.signal});
  grid.hidden = true;
  return {
    element,
    refresh,
    draw,
    step,
    reveal,
    jump,
    numbersBetween,
    swap: axes.swap,
    go: at => (wantedAt = {at}),
    at: () => (shape?.rows.leading || shape?.columns.leading ? `${shape.rows.leading},${shape.columns.leading}` : null),
    contents: () => (read.view === wanted().view ? table : null),
    cursor: () => ({place: cursor, asset: assetAt(cursor)}),
    whereabouts: () => [...labelsOf("rows", cursor.row), ...labelsOf("columns", cursor.column)].join(" · "),
    placeOf: asset => table.placeOf(asset),
    canJump: () => Boolean(axisOfRows()),
    tileWidth: () => shape?.width ?? 0,
  };
}
