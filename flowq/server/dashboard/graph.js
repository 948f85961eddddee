// A job's graph, left to right, with each node's counts.

import {bar, h, setText, svg} from "./dom.js";
import {count, counted, lastName} from "./format.js";

const WIDTH = 164,
  HEIGHT = 74,
  COLUMN_GAP = 44,
  ROW_GAP = 14,
  LANE = 6;
const MOST_DRAWN = 200;

/** Columns of cells. An edge that spans columns gets a thin cell in each, so that it passes behind no node. */
function layOut({nodes, edges}) {
  const cells = new Map(nodes.map(node => [node.id, {node, column: node.stage, height: HEIGHT, feeds: []}]));
  const pairs = [...new Map(edges.map(edge => [JSON.stringify([edge.source, edge.target]), edge])).values()];
  for (const {id} of [...nodes].reverse()) {
    const consumers = pairs.filter(edge => edge.source === id).map(edge => cells.get(edge.target).column);
    if (consumers.length) cells.get(id).column = Math.min(...consumers) - 1;
  }
  const columns = [];
  const place = cell => ((columns[cell.column] ??= []).push(cell), cell);
  cells.forEach(place);
  const routes = pairs.map(edge => {
    const route = [cells.get(edge.source)],
      target = cells.get(edge.target);
    while (route.at(-1).column + 1 < target.column) {
      route.push(place({column: route.at(-1).column + 1, height: LANE, feeds: [route.at(-1)]}));
    }
    target.feeds.push(route.at(-1));
    return {edge, route: [...route, target]};
  });
  const heightOf = column => column.reduce((sum, cell) => sum + cell.height + ROW_GAP, -ROW_GAP);
  const height = Math.max(...columns.map(heightOf));
  const level = cell =>
    cell.feeds.length ? cell.feeds.reduce((sum, feed) => sum + feed.y, 0) / cell.feeds.length : height;
  columns.forEach((column, number) => {
    let top = (height - heightOf(column)) / 2;
    for (const cell of column.sort((a, b) => level(a) - level(b))) {
      Object.assign(cell, {x: number * (WIDTH + COLUMN_GAP), y: top + cell.height / 2});
      top += cell.height + ROW_GAP;
    }
  });
  return {cells, routes, height, width: columns.length * (WIDTH + COLUMN_GAP) - COLUMN_GAP};
}

function curve(route) {
  return route.slice(1).reduce(
    (path, cell, position) => {
      const middle = cell.x - COLUMN_GAP / 2;
      return `${path}C${middle} ${route[position].y} ${middle} ${cell.y} ${cell.x} ${cell.y}${cell.node ? "" : `h${WIDTH}`}`;
    },
    `M${route[0].x + WIDTH} ${route[0].y}`,
  );
}

function nodeView(node) {
  const [dot, counts, remark] = [h("i.dot", {role: "img"}), h(".clip"), h("span")],
    progress = bar(`Progress of ${node.name}`);
  const element = h(
    ".node",
    {role: "listitem", "data-node": node.id, "data-place": node.runs_on},
    h(".line", h("strong.clip", node.name), dot),
    h(".line.kind", h("span.muted.clip", lastName(node.type)), remark),
    counts,
    progress.element,
  );
  function update(tally, status) {
    element.dataset.status = dot.dataset.status = dot.ariaLabel = status;
    const remarks = ["failed", "aborted", "dropped", "reused"]
      .filter(name => tally?.[name])
      .map(name => `${count(tally[name])} ${name}`);
    if (!tally) setText(counts, status);
    else if (tally.total === null || tally.total === tally.done) setText(counts, counted(tally.done, "call"));
    else setText(counts, `${count(tally.done)} / ${count(tally.total)}`);
    setText(remark, remarks[0] ?? "");
    remark.className = tally?.failed ? "bad" : "muted";
    element.title = [node.name, `${node.type}, run by the ${node.runs_on}`, [status, ...remarks].join(", ")].join("\n");
    const shares = tally ? {...tally, skipped: tally.dropped + tally.aborted} : {};
    progress.update(shares, tally?.total, status);
  }
  return {element, update};
}

export function graphView() {
  const element = h(".graph", {tabindex: 0, role: "group", "aria-label": "The job's graph"});
  let views = null,
    wires = [];

  function draw(graph) {
    const tooMany = graph.nodes.length > MOST_DRAWN;
    const onWorkers = graph.nodes.filter(node => node.runs_on === "worker");
    const shown = tooMany ? (onWorkers.length ? onWorkers : graph.nodes).slice(0, MOST_DRAWN) : graph.nodes;
    views = new Map(shown.map(node => [node.id, nodeView(node)]));
    const list = h(
      tooMany ? ".nodes" : "",
      {role: "list"},
      [...views.values()].map(view => view.element),
    );
    if (tooMany) {
      const note = `${count(graph.nodes.length)} nodes are too many to draw. These are ${count(shown.length)} of them.`;
      return element.replaceChildren(h("p.muted", note), list);
    }
    const {cells, routes, width, height} = layOut(graph);
    for (const [id, {x, y}] of cells)
      Object.assign(views.get(id).element.style, {left: `${x}px`, top: `${y - HEIGHT / 2}px`});
    wires = routes.map(({edge, route}) => ({
      target: edge.target,
      path: svg("path", {d: curve(route), class: `wire ${edge.role}`}),
    }));
    const canvas = h(
      ".canvas",
      svg(
        "svg",
        {width, height, "aria-hidden": "true"},
        wires.map(wire => wire.path),
      ),
      list,
    );
    Object.assign(canvas.style, {width: `${width}px`, height: `${height}px`});
    element.replaceChildren(canvas);
    // Where it does not fit, the work is what should be in view.
    const first = cells.get(onWorkers[0]?.id);
    element.scrollLeft = first ? first.x + WIDTH + COLUMN_GAP - element.clientWidth : 0;
  }

  function update(job, statuses) {
    const tallies = new Map(job.progress.nodes.map(node => [node.node_id, node]));
    for (const [id, view] of views) view.update(tallies.get(id), statuses[id]);
    for (const {target, path} of wires) path.classList.toggle("flowing", statuses[target] === "running");
  }

  return {element, draw, update};
}
