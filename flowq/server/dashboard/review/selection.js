// The images that the next mark or download is about: some by their numbers, or all that the filter finds.

/** A range has to be read to learn its numbers, and a download has them in its address. */
export const MOST_SELECTED = 2000;

export class Selection {
  numbers = new Set();
  /** `{total, upTo}` of the view when all of it was selected. Images that have come since are not selected. */
  all = null;
  /** A panel's cursor at the start of a range, and what was selected before the range. */
  anchor = null;
  #beforeRange = [];

  get isAll() {
    return this.all !== null;
  }

  get isEmpty() {
    return !this.isAll && !this.numbers.size;
  }

  has(asset) {
    return this.all ? asset.number <= this.all.upTo : this.numbers.has(asset.number);
  }

  clear() {
    this.set([]);
  }

  set(numbers) {
    Object.assign(this, {numbers: new Set(numbers), all: null, anchor: null});
  }

  selectAll({total, upTo}) {
    this.clear();
    this.all = {total, upTo};
  }

  toggle({asset, place}) {
    this.numbers.delete(asset.number) || this.numbers.add(asset.number);
    this.startRange({asset, place});
  }

  startRange(cursor) {
    this.anchor = cursor;
    this.#beforeRange = [...this.numbers];
  }

  /** In place of the last range from the same anchor. */
  setRange(numbers) {
    Object.assign(this, {numbers: new Set([...this.#beforeRange, ...numbers]), all: null});
  }

  /** As in `1-40,77`. */
  get ranges() {
    const runs = [];
    for (const number of [...this.numbers].sort((a, b) => a - b))
      runs.at(-1)?.[1] === number - 1 ? runs.at(-1)[1]++ : runs.push([number, number]);
    return runs.map(([first, last]) => (first === last ? first : `${first}-${last}`)).join(",");
  }
}
