// The controls that choose what runs down and across the comparison grid.

import {select, setOptions, toast} from "../common/controls.js";
import {button, h, keyedList, removableChip} from "../common/dom.js";

const AXES = {rows: "Down", columns: "Across"};

/** `chosen({rows, columns})` is given the two lists of fields. */
export function axesControl(chosen) {
  let axes = {rows: [], columns: []};
  const without = name => ({
    rows: axes.rows.filter(one => one !== name),
    columns: axes.columns.filter(one => one !== name),
  });
  const swap = () => chosen({rows: axes.columns, columns: axes.rows});

  function axisView(axis) {
    const chips = h("span.chosen");
    const add = select([], name => chosen({...without(name), [axis]: [...axes[axis], name]}));
    add.ariaLabel = `Add a field ${AXES[axis].toLowerCase()}`;
    function remove(name) {
      if (axes[axis].length === 1) toast("An axis with no field takes whatever else varies.");
      add.focus();
      chosen(without(name));
    }
    const show = keyedList(
      chips,
      name => name,
      name => ({element: removableChip(name, () => remove(name))}),
    );
    return {
      element: h(".axis", {role: "group", "aria-label": AXES[axis]}, h("span.muted", AXES[axis]), chips, add),
      update(names) {
        const others = names.filter(name => !axes[axis].includes(name));
        show(axes[axis]);
        setOptions(add, [["", "Add…"], ...others.map(name => [name, name])], "");
        add.disabled = !others.length;
      },
    };
  }

  const [rows, columns] = [axisView("rows"), axisView("columns")];
  return {
    element: h(
      ".axes",
      {hidden: true},
      rows.element,
      button("Swap", swap, {icon: "swap", kind: "small"}),
      columns.element,
    ),
    swap,
    update(present, fields) {
      const names = fields
        .filter(field => field.varies && (field.kind !== "file" || field.name === "node"))
        .map(field => field.name);
      axes = present;
      for (const view of [rows, columns]) view.update(names);
    },
  };
}
