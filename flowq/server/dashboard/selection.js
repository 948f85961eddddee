// The images that the next mark or download is about: some by their numbers, or all that the filter finds.

/** A range has to be read to learn its numbers, and a download has them in its address. */
export const MOST_SELECTED = 2000;

export class Selection {
  numbers = new Set();
  isAll = false;
  /** A panel's cursor at the start of a range, and what was selected before the range. */
  anchor = null;
  #beforeRange = [];

  get isEmpty() {
    return !this.isAll && !this.numbers.size;
  }

  has(asset) {
    return this.isAll || this.numbers.has(asset.number);
  }

  clear() {
    this.set([]);
  }

  set(numbers) {
    Object.assign(this, {numbers: new Set(numbers), isAll: false, anchor: null});
  }

  selectAll() {
    this.clear();
    this.isAll = true;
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
    Object.assign(this, {numbers: new Set([...this.#beforeRange, ...numbers]), isAll: false});
  }

  /** As in `1-40,77`. */
  get ranges() {
    const runs = [];
    for (const number of [...this.numbers].sort((a, b) => a - b))
      runs.at(-1)?.[1] === number - 1 ? runs.at(-1)[1]++ : runs.push([number, number]);
    return runs.map(([first, last]) => (first === last ? first : `${first}-${last}`)).join(",");
  }
}
