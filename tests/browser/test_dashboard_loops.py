"""The dashboard's drawing of a graph that has back edges."""

import flowq

SHAPES = """() => ({
  nodes: [...document.querySelectorAll(".graph .node")].map(node => node.getBoundingClientRect().toJSON()),
  canvas: document.querySelector(".graph svg").getBoundingClientRect().toJSON(),
  ways: [...document.querySelectorAll(".wire.back")].map(path => Array.from({length: 200}, (_, step) => {
    const {x, y} = path.getPointAtLength((path.getTotalLength() * step) / 200).matrixTransform(path.getScreenCTM());
    return [x, y];
  })),
})"""


def is_inside(point, box, margin):
    x, y = point
    return box["left"] + margin < x < box["right"] - margin and box["top"] + margin < y < box["bottom"] - margin


def test_the_back_edges_of_nested_loops_stay_in_view_and_pass_behind_no_node(farm, visit):
    flow = flowq.Workflow()
    outer = flow.loop(0, id="outer", max_iterations=2)
    inner = flow.loop(outer, id="inner", max_iterations=2)
    same = flow.add("nodetool.control.Reroute", input_value=inner)
    inner.set(next=same, condition=flow.add("nodetool.boolean.IsNone", value=same))
    outer.set(next=flow.add("nodetool.control.Reroute", input_value=inner["done"]))
    flow.output("last", outer["done"])
    page = visit(f"jobs/{farm.run(flow).id}")
    page.locator(".wire.back").first.wait_for(state="attached")
    shapes = page.evaluate(SHAPES)
    points = [point for way in shapes["ways"] for point in way]
    assert len(shapes["ways"]) == 3 and len(shapes["nodes"]) == 6
    assert all(is_inside(point, shapes["canvas"], 0) for point in points)
    assert not [point for point in points if any(is_inside(point, node, 1) for node in shapes["nodes"])]
