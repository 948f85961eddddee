// A job's fields, which are its images' settings, columns and scores, and their values in few words.

import {h} from "../common/dom.js";
import {shortened} from "../common/format.js";
import {clamp} from "./scrolling.js";

const PATHS = ["model", "lora", "controlnet"];
// A longer one is cut in front, since consecutive seeds differ at their ends.
const LONGEST_SEED = 10;
const SHOWN_WITHOUT_NAME = ["model", "prompt"];

export const isScore = field => field.numeric && (field.name === "score" || field.kind === "result");

/** A path is cut to as many of its last parts as tell it from the others. */
function shortPath(path, others) {
  const parts = path.split("/");
  for (let kept = 1; kept < parts.length && !/[[{,]/.test(path); kept++) {
    const end = parts.slice(-kept).join("/");
    if (end && !others.some(other => other !== path && other.endsWith(`/${end}`))) return end;
  }
  return path;
}

/** As in "guidance 7.5", "no lora" and "sdxl-base". */
export function labelOf(fields, name, value) {
  const field = fields.find(one => one.name === name);
  if (value === "") return `no ${name}`;
  if (PATHS.includes(name)) value = shortPath(value, field?.values.map(one => one.value) ?? []);
  else if (field && isScore(field) && value.includes(".")) value = String(Number(Number(value).toPrecision(3)));
  else if (name === "seed" && value.length > LONGEST_SEED) value = `…${value.slice(-6)}`;
  return shortened(SHOWN_WITHOUT_NAME.includes(name) ? value : `${name} ${value}`, 200);
}

/** The label as an element. Where room is short, the field's name is cut before its value. */
export function labelView(fields, name, value) {
  const label = labelOf(fields, name, value),
    isNamed = value !== "" && !SHOWN_WITHOUT_NAME.includes(name) && label.startsWith(`${name} `);
  const text = h("span.clip", {dir: "auto"}, isNamed ? label.slice(name.length + 1) : label);
  return h("span.setting", isNamed && [h("span.clip.muted", name), " "], text);
}

/** The height of a tile's picture over its width: that of the job's images, if they all have one size. */
export function aspectOf(fields) {
  const [width, height] = ["width", "height"].map(name => {
    const field = fields.find(one => one.name === name && !one.varies);
    return Number(field?.values.toSorted((a, b) => b.count - a.count)[0].value);
  });
  return width > 0 && height > 0 ? clamp(height / width, 0.5, 1.6) : 1;
}
