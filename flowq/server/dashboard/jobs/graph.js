// A job's graph, left to right, with each node's counts.

import {bar, h, setText, svg} from "../common/dom.js";
import {count, counted, lastName} from "../common/format.js";

const WIDTH = 164,
  HEIGHT = 74,
  COLUMN_GAP = 44,
  ROW_GAP = 14,
  LANE = 6;
const MOST_DRAWN = 200;

/** Columns of cells. An edge that spans columns gets a thin cell in each, so that it passes behind no node. */
function layOut({nodes, edges}) {
  const cells = new Map(nodes.map(node => [node.id, {node, column: node.stage, height: HEIGHT, feeds: []}]));
  const distinct = [...new Map(edges.map(edge => [JSON.stringify([edge.source, edge.target]), edge])).values()];
  const [pairs, back] = [distinct.filter(edge => !edge.back), distinct.filter(edge => edge.back)];
  const margin = back.length ? COLUMN_GAP / 2 : 0;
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
      Object.assign(cell, {x: margin + number * (WIDTH + COLUMN_GAP), y: top + cell.height / 2});
      top += cell.height + ROW_GAP;
    }
  });
  // Each loop has a lane of its own below all nodes, the inner ones nearest.
  const loops = [...new Set(back.map(edge => cells.get(edge.target)))].sort((a, b) => b.column - a.column);
  const returns = back.map(edge => {
    const [source, loop] = [cells.get(edge.source), cells.get(edge.target)];
    return {edge, d: backEdge(source, loop, height + ROW_GAP * (1 + loops.indexOf(loop)))};
  });
  return {
    cells,
    paths: [...routes.map(({edge, route}) => ({edge, d: curve(route)})), ...returns],
    height: height + (loops.length ? ROW_GAP * loops.length + 2 : 0),
    width: columns.length * (WIDTH + COLUMN_GAP) - COLUMN_GAP + 2 * margin,
  };
}

/** Down the gap after the source, along the lane at `y`, and up the gap before the Loop, to an arrowhead. */
function backEdge(source, loop, y) {
  const [r, start, end] = [8, source.y + HEIGHT / 4, loop.y + HEIGHT / 4];
  const down = `M${source.x + WIDTH} ${start}h${r}q${r} 0 ${r} ${r}V${y - r}q0 ${r} ${-r} ${r}`;
  return `${down}H${loop.x - r}q${-r} 0 ${-r} ${-r}V${end + r}q0 ${-r} ${r} ${-r}h${r}m-6 -4l6 4l-6 4`;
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
    const {cells, paths, width, height} = layOut(graph);
    for (const [id, {x, y}] of cells)
      Object.assign(views.get(id).element.style, {left: `${x}px`, top: `${y - HEIGHT / 2}px`});
    wires = paths.map(({edge, d}) => ({
      target: edge.target,
      path: svg("path", {d, class: `wire ${edge.role}${edge.back ? " back" : ""}`}),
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
