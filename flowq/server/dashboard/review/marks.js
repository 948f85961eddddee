// Picking and rejecting. A mark shows at once, and is sent behind the ones before it.

import {jobPath, request} from "../common/api.js";
import {toast} from "../common/controls.js";
import {counted} from "../common/format.js";
import {SEARCH_TIMEOUT} from "./listing.js";

const DONE = {picked: "Picked", rejected: "Rejected", none: "Unmarked"};

export class Marks {
  #path;
  #changed;
  #undoAsked;
  /** By an image's number: the mark given here, and when the server had it. */
  #given = new Map();
  /** This page's changes, each with the image that it was about, if that was one. */
  #history = [];
  #queue = Promise.resolve();
  #unsent = 0;
  #writes = 0;
  counts = {picked: 0, rejected: 0, none: 0, last_change: null, version: null};

  constructor(id, {changed, undoAsked}) {
    this.#path = `${jobPath(id)}/marks`;
    this.#changed = changed;
    this.#undoAsked = undoAsked;
  }

  /** Changes when any mark does. Images that were read before then are out of date. */
  get stamp() {
    const {picked, rejected, last_change} = this.counts;
    return [picked, rejected, last_change, this.#writes].join();
  }

  /** How many images the job has, or null until that is known. */
  get total() {
    const {picked, rejected, none, version} = this.counts;
    return version === null ? null : picked + rejected + none;
  }

  get isSending() {
    return this.#unsent > 0;
  }

  get canUndo() {
    return this.counts.last_change !== null || this.isSending;
  }

  of(asset) {
    const given = this.#given.get(asset.number);
    return given && given.storedAt > asset.readAt ? given.mark : (asset.mark ?? "none");
  }

  async read() {
    const writes = this.#writes,
      counts = await request(this.#path, {timeout: SEARCH_TIMEOUT});
    if (writes === this.#writes) this.counts = counts;
  }

  /** `which` is `{asset}`, `{numbers}` or `{filter, upTo}`. */
  give(mark, {asset, numbers = asset && [asset.number], filter, upTo}) {
    const given = {mark, storedAt: Infinity};
    for (const number of numbers ?? []) this.#given.set(number, given);
    return this.#send("Nothing was marked.", async () => {
      try {
        const answer = await this.#post("", numbers ? {mark, images: numbers} : {mark, filter, up_to: upTo});
        given.storedAt = performance.now();
        this.#report(mark, asset, answer);
      } catch (error) {
        given.storedAt = 0;
        throw error;
      }
    });
  }

  #report(mark, asset, {change, matched, changed}) {
    const what = asset?.file ?? counted(changed, "image");
    if (change === null) return toast(matched ? `Already ${DONE[mark].toLowerCase()}.` : "There is no image to mark.");
    this.#history.push({change, asset});
    const others = matched > changed ? ` ${counted(matched - changed, "other")} already had that mark.` : "";
    toast(`${DONE[mark]} ${what}.${others}`, {action: {label: "Undo", run: () => this.#undoAsked()}});
  }

  /** Takes back this page's latest change, or else the job's. Gives the image that it was about, if that was one. */
  undo() {
    return this.#send("Nothing was undone.", async () => {
      const {change = this.counts.last_change, asset} = this.#history.at(-1) ?? {};
      if (change === null) return void toast("There is nothing to undo.");
      const {changed} = await this.#post("/undo", {change});
      this.#history.pop();
      toast(`Undid the ${asset ? `mark of ${asset.file}` : `marks of ${counted(changed, "image")}`}.`);
      return asset;
    });
  }

  async #post(route, body) {
    const answer = await request(this.#path + route, {method: "POST", body, timeout: SEARCH_TIMEOUT});
    this.counts = answer.marks;
    return answer;
  }

  #send(failure, work) {
    this.#unsent++;
    this.#changed();
    return (this.#queue = this.#queue
      .then(work)
      .catch(error => void toast(`${failure} ${error.message}`, {kind: "bad"}))
      .finally(() => (this.#unsent--, this.#writes++, this.#changed())));
  }
}
