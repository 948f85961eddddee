// A job's images by position. Their numbers have no gaps but for those that a later run has replaced.

import {request} from "./api.js";

const PAGE = 100;
const MOST_PAGES = 40;
const RETIRED_PAGE = 1000;

export class Numbering {
  #id;
  /** Stretches of retired numbers, each with how many are retired below it. */
  #gaps = [];
  #moment = null;
  #pages = new Map();

  constructor(id) {
    this.#id = id;
  }

  /** Only a later run retires images, and most of them at its end. */
  async follow(job) {
    const moment = `${job.run} ${job.status}`;
    if (job.run === 1 || moment === this.#moment) return;
    const gaps = [];
    const add = (first, last) => {
      const gap = gaps.at(-1);
      if (gap?.last === first - 1) gap.last = last;
      else gaps.push({first, last, below: gap ? gap.below + gap.last - gap.first + 1 : 0});
    };
    const following = (retired, limit) =>
      request("assets", {job_id: this.#id, order: "oldest", after: gaps.at(-1)?.last ?? 0, retired, limit});
    for (let more = true; more; ) {
      const page = await following(true, RETIRED_PAGE);
      for (const {number} of page.items) add(number, number);
      if ((more = Boolean(page.next))) {
        // An update may retire a million in a row, so the rest of a stretch is skipped and not read.
        const [current] = (await following(false, 1)).items,
          gap = gaps.at(-1);
        gap.last = Math.max(gap.last, current ? current.number - 1 : job.assets);
      }
    }
    [this.#gaps, this.#moment] = [gaps, moment];
  }

  /** The last of the gaps that pass a test that the lowest pass. */
  #lastGap(test) {
    let low = 0,
      high = this.#gaps.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      test(this.#gaps[middle]) ? (low = middle + 1) : (high = middle);
    }
    return this.#gaps[low - 1];
  }

  /** How many current images there are up to this number, which is also that image's rank. */
  count(number) {
    const gap = this.#lastGap(({first}) => first <= number);
    return gap ? number - gap.below - (Math.min(number, gap.last) - gap.first + 1) : number;
  }

  /** Of the image with this rank, from 1. */
  number(rank) {
    const gap = this.#lastGap(({first, below}) => first - below <= rank);
    return gap ? rank + gap.below + (gap.last - gap.first + 1) : rank;
  }

  /** Null for an image that has just been replaced. `latest` is the highest number that is known to exist. */
  async asset(number, latest) {
    const start = number - 1 - ((number - 1) % PAGE);
    let page = this.#pages.get(start);
    if (!page || page.upTo < number) {
      const assets = request("assets", {job_id: this.#id, after: start, before: start + PAGE + 1, limit: PAGE});
      page = {upTo: latest, assets};
      assets.catch(() => this.#pages.delete(start));
    }
    this.#pages.delete(start);
    this.#pages.set(start, page);
    if (this.#pages.size > MOST_PAGES) this.#pages.delete(this.#pages.keys().next().value);
    return (await page.assets).items.find(asset => asset.number === number) ?? null;
  }
}
