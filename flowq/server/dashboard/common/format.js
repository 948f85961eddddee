// Numbers, times and values in words.

import {now} from "./api.js";

export const count = number => number.toLocaleString("en-US");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = share => `${Math.floor(100 * share + 1e-9)}%`;
export const shortened = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);
export const lastName = type => type.split(".").at(-1);
export const sum = (list, of) => list.reduce((total, item) => total + of(item), 0);

/** Trimmed, and without the empty ones. */
export const linesOf = text =>
  text
    .split(/\r?\n/)
    .map(line => line.trim())
    .filter(Boolean);

export function duration(seconds) {
  const whole = Math.round(Math.max(seconds, 0)),
    minutes = Math.floor(whole / 60),
    hours = Math.floor(minutes / 60);
  if (whole === 0) return "< 1 s";
  if (hours >= 48) return `${count(Math.floor(hours / 24))} d ${hours % 24} h`;
  if (hours) return `${hours} h ${minutes % 60} min`;
  return minutes ? `${minutes} min ${whole % 60} s` : `${whole} s`;
}

/** In the currency of the slots' prices, which flowq does not know. */
export function money(amount) {
  if (amount > 0 && amount < 0.0001) return "< 0.0001";
  const digits = amount > 0 && amount < 0.1 ? 4 : 2;
  return amount.toLocaleString("en-US", {minimumFractionDigits: digits, maximumFractionDigits: digits});
}

export function ago(time) {
  const minutes = Math.floor((now() - Date.parse(time)) / 60_000);
  if (minutes < 60) return minutes < 1 ? "just now" : `${minutes} min ago`;
  if (minutes < 1440) return `${Math.floor(minutes / 60)} h ago`;
  return new Date(time).toLocaleDateString(undefined, {dateStyle: "medium"});
}

/** A figure and its unit. */
export function rate(perSecond) {
  const [figure, unit] =
    perSecond >= 1 ? [perSecond, "/s"] : perSecond >= 1 / 60 ? [perSecond * 60, "/min"] : [perSecond * 3600, "/h"];
  return [figure >= 100 ? count(Math.round(figure)) : figure.toFixed(1), unit];
}

export function keyOf({key, chunk}) {
  return (key.length ? `[${key.join(", ")}]` : "") + (chunk == null ? "" : ` chunk ${chunk}`);
}

export function valueOf(value) {
  if (value?.sha256 && value.type) return `${value.type} ${value.name ?? String(value.sha256).slice(0, 12)}`;
  return shortened(typeof value === "string" ? value : JSON.stringify(value), 4000);
}

/** The entries of an object that say something. */
export function entriesOf(values) {
  const told = Object.entries(values ?? {}).filter(([, value]) => value !== "" && value !== null);
  return told.map(([name, value]) => [name, valueOf(value)]);
}

export function bytes(size) {
  return size < 1e6 ? `${count(Math.ceil(size / 1000))} kB` : `${count(Math.round(size / 1e5) / 10)} MB`;
}
