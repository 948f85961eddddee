// The dialog that adds a condition on any setting, column, node or score to the filter.

import {coalesced, jobPath, request} from "../common/api.js";
import {field, modal, select, setOptions} from "../common/controls.js";
import {button, h, setText} from "../common/dom.js";
import {count, shortened} from "../common/format.js";
import {SEARCH_TIMEOUT} from "./listing.js";
import {OPERATORS, conditionOf, filterOf} from "./view.js";

const LISTED = 100;
const CHOICES = ["=", "!="],
  FOR_TEXT = [...CHOICES, "~"];
const KINDS = {setting: "Settings", column: "Columns", result: "Results", file: "Files"};

export function conditionDialog(review) {
  const name = select([], () => (showOperators(), begin())),
    operator = select([], begin);
  const text = h("input", {type: "text", dir: "auto", autocomplete: "off", oninput: () => list()});
  const [values, remark] = [h(".choices", {role: "group", "aria-label": "Values"}), h("p.hint", {role: "status"})];
  const element = modal(
    "Filter",
    h(
      "form.stack",
      {onsubmit: apply},
      h(".fields", field("Field", name), field("Condition", operator)),
      field("Value", text),
      h(".stack.tight", values, remark),
      h(
        ".actions.end",
        button("Cancel", () => element.close()),
        h("button.button.primary", "Apply"),
      ),
    ),
  );
  let ticked = new Set();

  const isChoice = () => CHOICES.includes(operator.value);
  const isEdited = condition => isChoice() && condition.name === name.value && condition.operator === operator.value;
  const otherConditions = () => review.view.where.filter(one => !isEdited(conditionOf(one)));

  function showOperators() {
    const isNumeric = review.fields.find(one => one.name === name.value)?.numeric;
    setOptions(
      operator,
      Object.entries(OPERATORS).filter(([sign]) => isNumeric || FOR_TEXT.includes(sign)),
    );
  }

  function begin() {
    ticked = new Set(
      review.view.where
        .map(conditionOf)
        .filter(isEdited)
        .map(({value}) => value),
    );
    text.value = "";
    text.placeholder = isChoice() ? "Type one, or tick some below" : "";
    text.required = !isChoice();
    values.replaceChildren();
    list();
  }

  function choice({value, count: images}) {
    const box = h("input", {type: "checkbox", checked: ticked.has(value)});
    box.addEventListener("change", () => (box.checked ? ticked.add(value) : ticked.delete(value)));
    const label =
      value === "" ? h("em.clip", "none") : h("span.clip", {dir: "auto", title: value}, shortened(value, 200));
    return h("label.check", box, label, h("span.muted", count(images)));
  }

  const list = coalesced(async () => {
    const question = () => JSON.stringify([name.value, operator.value, text.value]),
      asked = question();
    if ((values.hidden = !isChoice())) return setText(remark, "");
    try {
      const query = {
        ...filterOf(review.view),
        where: otherConditions(),
        field: name.value,
        contains: text.value || null,
      };
      const found = await request(`${jobPath(review.id)}/values`, {...query, limit: LISTED, timeout: SEARCH_TIMEOUT});
      if (asked !== question()) return;
      values.replaceChildren(...found.values.map(choice));
      const some = `These are ${count(found.values.length)} of ${count(found.distinct)} values. Type to find others.`;
      setText(remark, !found.values.length ? "No image has such a value." : found.distinct > LISTED ? some : "");
    } catch (error) {
      setText(remark, error.message);
    }
  });

  function apply(event) {
    event.preventDefault();
    const chosen = ticked.size || !text.value ? [...ticked] : [text.value];
    const where = [...otherConditions(), ...chosen.map(value => `${name.value}${operator.value}${value}`)];
    element.close();
    review.go({where: [...new Set(where)]});
  }

  function open() {
    const previous = name.value,
      options = fields => fields.map(one => h("option", {value: one.name}, one.name));
    const varying = Object.entries(KINDS).map(([kind, label]) => [
      label,
      review.fields.filter(one => one.varies && one.kind === kind),
    ]);
    const groups = [...varying, ["The same in every image", review.fields.filter(one => !one.varies)]];
    name.replaceChildren(
      ...groups.flatMap(([label, fields]) => (fields.length ? h("optgroup", {label}, options(fields)) : [])),
    );
    if (previous || review.shown.length) name.value = previous || review.shown[0];
    showOperators();
    begin();
    element.showModal();
    name.focus();
  }

  return {element, open};
}
