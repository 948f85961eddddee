// The geometry of virtual scrolling in one direction.

// Browsers cap an element's size. Beyond this, a pixel of scrolling stands for more than one.
const LONGEST = 8_000_000;
const SPARE = 1;

export const clamp = (number, least, most) => Math.max(Math.min(number, most), least);
export const range = (first, end) => Array.from({length: Math.max(end - first, 0)}, (_, step) => first + step);

/** Returns a function that has `work` run before the next repaint, once however often it is called. */
export function oncePerFrame(work) {
  let frame = 0;
  return () => (frame ||= requestAnimationFrame(() => ((frame = 0), work())));
}

/**
 * `count` lines, `pitch` pixels apart, seen through a window of `room` pixels that has moved `scrolled` pixels from the
 * first. `scrolled` is negative while the window has not reached them.
 */
export function track(count, pitch, room, scrolled) {
  const length = Math.min(count * pitch, LONGEST);
  const stretch = length < LONGEST ? 1 : (count * pitch - room) / (LONGEST - room);
  const skipped = clamp(scrolled, 0, length - room) * (stretch - 1),
    start = scrolled + skipped;
  const distanceTo = pixel => (pixel > 0 ? pixel / stretch : pixel) - scrolled;
  const end = Math.min(Math.max(Math.ceil((start + room) / pitch) + SPARE, 1), count);
  return {
    length,
    // The lines to draw.
    first: clamp(Math.floor(start / pitch) - SPARE, 0, end - 1),
    end,
    // The first line of which most is in view.
    leading: clamp(Math.round(start / pitch), 0, count - 1),
    perScreen: Math.max(Math.floor(room / pitch), 1),
    offsetOf: line => line * pitch - skipped,
    /** How far to scroll for a line to be the first in view. */
    toLead: line => distanceTo(line * pitch),
    /** How far to scroll for a line to be in view at all. */
    toReveal: line => distanceTo(Math.min(Math.max(start, (line + 1) * pitch - room), line * pitch)),
  };
}
