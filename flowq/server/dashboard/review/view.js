// A view of a job's results: its tab, filter, order, axes, scroll position and open image. All of it is in the address.

import {link} from "../common/address.js";

const TABS = ["compare", "failures"];
const CONDITION = /^(.+?)(!=|<=|>=|=|<|>|~)(.*)$/s;

export const OPERATORS = {
  "=": "is",
  "!=": "is not",
  "~": "contains",
  ">=": "is at least",
  "<=": "is at most",
  ">": "is above",
  "<": "is below",
};

export function viewOf({parts: [, , section, number], query}) {
  const listOrNull = name => (query.has(name) ? query.getAll(name).filter(Boolean) : null);
  return {
    tab: TABS.includes(section) ? section : "images",
    search: query.get("search") ?? "",
    where: query.getAll("where"),
    mark: query.getAll("mark"),
    order: query.get("order"),
    sort: query.get("sort"),
    // The grid's axes. Null leaves one to the server.
    rows: listOrNull("rows"),
    columns: listOrNull("columns"),
    // What is at the top of the window: an image's name, or in the grid a row and a column.
    at: query.get("at"),
    // flowq 0.1.0 linked to `images/NUMBER`.
    image: query.get("image") ?? (section === "images" ? (number ?? null) : null),
  };
}

/** A query cannot hold an empty list, so an axis with no field is one empty name. */
export const axisOf = fields => (fields?.length === 0 ? [""] : fields);
export const filterOf = ({search, where, mark}) => ({search: search || null, where, mark});
/** Equal for two views that differ only in their scroll position or their open image. */
export const listOf = ({at, image, ...rest}) => JSON.stringify(rest);
export const isFiltered = ({search, where, mark}) => Boolean(search || where.length || mark.length);
export const NO_FILTER = {search: "", where: [], mark: []};

export function linkTo(id, view) {
  const {tab, order, sort, rows, columns, at, image} = view;
  const query = {...filterOf(view), order, sort, rows: axisOf(rows), columns: axisOf(columns), at, image};
  return link(["jobs", id, ...(tab === "images" ? [] : [tab])], query);
}

export function conditionOf(text) {
  const [, name = text, operator = "", value = ""] = CONDITION.exec(text) ?? [];
  return {name, operator, value};
}

/** Several values of one field mean any of them, so to narrow a view to one value, the others have to go. */
export function narrowed(where, pairs) {
  const isReplaced = ({name, operator}) => operator === "=" && pairs.some(([field]) => field === name);
  return [...where.filter(text => !isReplaced(conditionOf(text))), ...pairs.map(([name, value]) => `${name}=${value}`)];
}
