// A job's images as they were at one moment, by position: in a list, or in a grid. Only what is asked for is read.

import {jobPath, request} from "../common/api.js";
import {range} from "./scrolling.js";
import {axisOf} from "./view.js";

const PAGE = 100,
  BLOCK = 16;
const MOST_CACHED = 60;
// The first question about a large job that an earlier flowq stored waits for its index to be built.
export const SEARCH_TIMEOUT = 300_000;

/** Answers by key. Each is asked for once, and the least recently used are forgotten. */
class PageCache {
  #asked = new Map();
  answers = new Map();

  load(key, read) {
    const asking = this.#asked.get(key) ?? this.#read(key, read);
    this.#asked.delete(key);
    this.#asked.set(key, asking);
    if (this.#asked.size > MOST_CACHED) this.#forget(this.#asked.keys().next().value);
    return asking;
  }

  async #read(key, read) {
    try {
      const answer = await read();
      if (this.#asked.has(key)) this.answers.set(key, answer);
    } catch (error) {
      this.#forget(key);
      throw error;
    }
  }

  #forget(key) {
    this.#asked.delete(key);
    this.answers.delete(key);
  }
}

const partsOf = (first, end, size) => range(Math.floor(first / size), Math.ceil(Math.max(end, first + 1) / size));

function blocksOf(rows, columns) {
  return partsOf(rows.first, rows.end, BLOCK).flatMap(down =>
    partsOf(columns.first, columns.end, BLOCK).map(across => [down, across]),
  );
}

/** Each image gets `readAt`, by which `Marks` tells whether its mark is older than one given here. */
export async function readAssets(query) {
  const readAt = performance.now(),
    page = await request("assets", {timeout: SEARCH_TIMEOUT, ...query});
  for (const asset of page.items) asset.readAt = readAt;
  return page;
}

/** Images with a number above `upTo` are left out, so that no position changes while the job runs. */
export class Listing {
  #parts = new PageCache();
  #query;
  total = 0;

  constructor(id, query, upTo) {
    this.#query = {job_id: id, ...query, before: upTo + 1};
    this.upTo = upTo;
  }

  async load(first, end) {
    const read = async page => {
      const {items, total} = await readAssets({...this.#query, offset: page * PAGE, limit: PAGE});
      this.total = total;
      return items;
    };
    await Promise.all(partsOf(first, end, PAGE).map(page => this.#parts.load(page, () => read(page))));
    return this;
  }

  /** Undefined until it has been loaded. */
  at(position) {
    return this.#parts.answers.get(Math.floor(position / PAGE))?.[position % PAGE];
  }

  has(first, end = first + 1) {
    return partsOf(first, end, PAGE).every(page => this.#parts.answers.has(page));
  }

  /** Among those that are loaded. */
  positionOf(asset) {
    for (const [page, items] of this.#parts.answers) {
      const within = items.findIndex(({number}) => number === asset.number);
      if (within >= 0) return page * PAGE + within;
    }
    return null;
  }

  /** The position of `{image}` or `{row}`, or null if the list has none. */
  async find(which) {
    try {
      return (await readAssets({...this.#query, ...which, limit: 1})).offset;
    } catch (error) {
      if (error.status === 404) return null;
      throw error;
    }
  }
}

/** `rows` and `columns` are each `{fields, total}`. */
export class Table {
  #parts = new PageCache();
  #path;
  #query;
  total = 0;

  constructor(id, query, upTo) {
    this.#path = `${jobPath(id)}/grid`;
    this.#query = {timeout: SEARCH_TIMEOUT, ...query};
    this.upTo = upTo;
  }

  /** The first answer settles the axes, where the server is to choose them. */
  async load(rows, columns) {
    const blocks = blocksOf(rows, columns);
    const load = block => this.#parts.load(String(block), () => this.#read(...block));
    if (!this.rows) await load(blocks[0]);
    await Promise.all(blocks.map(load));
    return this;
  }

  async #read(down, across) {
    const readAt = performance.now();
    const part = {offset: down * BLOCK, limit: BLOCK, column_offset: across * BLOCK, column_limit: BLOCK};
    const block = await request(this.#path, {...this.#query, ...part});
    for (const cell of block.cells.flat()) for (const asset of cell.images) asset.readAt = readAt;
    Object.assign(this, {rows: block.rows, columns: block.columns, total: block.total});
    Object.assign(this.#query, {rows: axisOf(block.rows.fields), columns: axisOf(block.columns.fields)});
    return block;
  }

  /** What leaves out the images that have no place in the grid, such as contact sheets. */
  get conditions() {
    const name = ["row", "prompt"].find(one => [...this.rows.fields, ...this.columns.fields].includes(one));
    return name ? [`${name}!=`] : [];
  }

  /** `{count, images}`, or undefined until it has been loaded. */
  at(row, column) {
    return this.#block(row, column)?.cells[row % BLOCK]?.[column % BLOCK];
  }

  has(rows, columns) {
    return blocksOf(rows, columns).every(block => this.#parts.answers.has(String(block)));
  }

  #block(row, column) {
    return this.#parts.answers.get(`${Math.floor(row / BLOCK)},${Math.floor(column / BLOCK)}`);
  }

  /** `axis` is "rows" or "columns". */
  heading(axis, line) {
    for (const {[axis]: part} of this.#parts.answers.values())
      if (part.headings[line - part.offset]) return part.headings[line - part.offset];
  }

  /** `{row, column}`, among those that are loaded. */
  placeOf(asset) {
    for (const {rows, columns, cells} of this.#parts.answers.values())
      for (const [down, line] of cells.entries()) {
        const across = line.findIndex(cell => cell.images[0]?.number === asset.number);
        if (across >= 0) return {row: rows.offset + down, column: columns.offset + across};
      }
    return null;
  }

  /** How many lines of an axis that starts with `row` come before those of the table's row with this number. */
  async linesBefore(axis, number) {
    const where = [...this.#query.where, `row<${number}`];
    return (await request(this.#path, {...this.#query, where, limit: 1, column_limit: 1}))[axis].total;
  }
}
