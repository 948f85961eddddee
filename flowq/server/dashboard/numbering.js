// A job's images by position. Their numbers have no gaps but for the few that a later run has replaced.

import {request} from "./api.js";

const PAGE = 100;
const MOST_PAGES = 40;

export class Numbering {
  #id;
  #retired = [];
  #moment = null;
  #pages = new Map();

  constructor(id) {
    this.#id = id;
  }

  /** Only a later run retires images, and most of them at its end. */
  async follow(job) {
    const moment = `${job.run} ${job.status}`;
    if (job.run === 1 || moment === this.#moment) return;
    const retired = [];
    let cursor = null;
    do {
      const page = await request("assets", {job_id: this.#id, retired: true, order: "oldest", limit: 1000, cursor});
      retired.push(...page.items.map(asset => asset.number));
      cursor = page.next;
    } while (cursor);
    [this.#retired, this.#moment] = [retired, moment];
  }

  /** How many of the retired numbers pass a test that the lowest pass. */
  #lowest(test) {
    let low = 0,
      high = this.#retired.length;
    while (low < high) {
      const middle = (low + high) >> 1;
      test(this.#retired[middle], middle) ? (low = middle + 1) : (high = middle);
    }
    return low;
  }

  /** How many current images there are up to this number, which is also that image's rank. */
  count(number) {
    return number - this.#lowest(retired => retired <= number);
  }

  /** Of the image with this rank, from 1. */
  number(rank) {
    return rank + this.#lowest((retired, before) => retired - before <= rank);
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
