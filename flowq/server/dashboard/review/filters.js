// The controls that choose which images are shown, and in which order.

import {segments, select, setOptions} from "../common/controls.js";
import {button, h, icon, keyedList, removableChip, setText} from "../common/dom.js";
import {count, shortened} from "../common/format.js";
import {conditionDialog} from "./conditions.js";
import {isScore} from "./fields.js";
import {NO_FILTER, OPERATORS, conditionOf} from "./view.js";

const TYPING = 250;
const MARKS = {All: "", Unmarked: "none", Picked: "picked", Rejected: "rejected"};

function wordsOf(text) {
  const {name, operator, value} = conditionOf(text);
  if (value === "" && (operator === "=" || operator === "!=")) return `has ${operator === "=" ? "no " : ""}${name}`;
  return shortened(operator ? `${name} ${OPERATORS[operator]} ${value}` : text, 80);
}

/** Each value is `order:NAME` or `sort:NAME`, for the parameter of that name. */
function ordersOf(fields, {sort}) {
  const numbers = fields.filter(field => field.numeric && field.varies && field.name !== "row");
  const bothWays = ({name}) => [
    [`sort:-${name}`, `Highest ${name} first`],
    [`sort:${name}`, `Lowest ${name} first`],
  ];
  const orders = [
    ["order:newest", "Newest first"],
    ["order:oldest", "Oldest first"],
    ...(fields.some(field => field.name === "row")
      ? [
          ["sort:row", "By row"],
          ["sort:-row", "By row, from the end"],
        ]
      : []),
    ["order:key", "As in the manifest"],
    ...numbers.filter(isScore).flatMap(bothWays),
    ...numbers.filter(field => !isScore(field)).flatMap(bothWays),
  ];
  return !sort || orders.some(([value]) => value === `sort:${sort}`)
    ? orders
    : [...orders, [`sort:${sort}`, `By ${sort}`]];
}

export function filterBar(review) {
  const search = h("input", {
    type: "search",
    dir: "auto",
    placeholder: "Search prompts",
    "aria-label": "Search prompts",
  });
  const row = h("input.row-number", {
    type: "number",
    min: 1,
    max: 2 ** 31,
    required: true,
    placeholder: "Go to row",
    "aria-label": "Go to row",
  });
  const jump = h("form", {onsubmit: event => (event.preventDefault(), review.jump(row.valueAsNumber))}, row);
  const dialog = conditionDialog(review),
    add = button("Filter", dialog.open, {icon: "filter"});
  const marks = segments("Mark", Object.keys(MARKS), name => review.go({mark: [MARKS[name]].filter(Boolean)}));
  const tallies = Object.entries(MARKS)
    .slice(1)
    .map(([name, mark]) => [mark, marks.buttons.get(name).appendChild(h("span.tally"))]);
  const order = select([], value => {
    const [, parameter, name] = /^(\w+):(.*)$/s.exec(value);
    review.go({order: null, sort: null, [parameter]: value === "order:newest" ? null : name});
  });
  order.ariaLabel = "Order";
  const [chips, clear] = [h("span.chosen"), button("Clear the filter", () => remove(NO_FILTER), {kind: "small"})];
  const conditions = h(".conditions", chips, clear);
  const showChips = keyedList(
    chips,
    chip => chip.key,
    ({label, without}) => ({element: removableChip(label, () => remove(without()))}),
  );
  let typing = 0,
    // One search is one step back, however many keys it took.
    hasSearched = false;

  function remove(changes) {
    add.focus();
    review.go(changes);
  }

  function submitSearch() {
    clearTimeout(typing);
    typing = 0;
    if (review.signal.aborted || search.value === review.view.search) return;
    review.go({search: search.value}, {replace: hasSearched});
    hasSearched = document.activeElement === search;
  }

  search.addEventListener("input", () => (clearTimeout(typing), (typing = setTimeout(submitSearch, TYPING))));
  search.addEventListener("change", submitSearch);
  search.addEventListener("blur", () => (hasSearched = false));

  function update() {
    const {view, fields} = review,
      chosenMark = Object.keys(MARKS).find(name => MARKS[name] === view.mark.join());
    if (!typing && search.value !== view.search) search.value = view.search;
    marks.choose(chosenMark);
    for (const [mark, tally] of tallies) setText(tally, count(review.marks.counts[mark]));
    setOptions(order, ordersOf(fields, view), view.sort ? `sort:${view.sort}` : `order:${view.order ?? "newest"}`);
    order.hidden = view.tab !== "images";
    jump.hidden = !fields.some(field => field.name === "row" && field.varies) || !review.panel().canJump();
    add.disabled = !fields.length;
    const shown = view.where.map(text => ({
      key: text,
      label: wordsOf(text),
      without: () => ({where: review.view.where.filter(other => other !== text)}),
    }));
    if (!chosenMark)
      shown.push({key: view.mark.join(), label: `mark is ${view.mark.join(" or ")}`, without: () => ({mark: []})});
    showChips(shown);
    conditions.hidden = !shown.length;
  }

  return {
    element: h(
      ".stack.tight",
      {role: "search"},
      h(".filters", h("label.search", icon("search"), search), add, marks.element, h(".ordering", order, jump)),
      conditions,
      dialog.element,
    ),
    update,
    focusSearch: () => search.select(),
    focusRow: () => row.select(),
    addCondition: () => add.click(),
  };
}
