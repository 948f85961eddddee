import pytest

import flowq
from flowq import FlowqError, Workflow
from flowq.graph.analysis import analyze
from flowq.graph.builder import graph_of
from flowq.sdk.registry import LocalDescriptors
from simulator import simulate


@flowq.node("plumbing.Checked", retries=0)
def checked(value):
    """Runs on the simulated workers, so items come back in any order."""
    if value == "bad":
        raise flowq.PermanentError("bad item")
    return value


@flowq.node("plumbing.Letters", outputs={"output": flowq.chunk()})
def letters(word: str):
    for letter in word:
        yield {"output": letter}


def alone(node_type, handle="output", params=None, **inputs):
    workflow = Workflow()
    workflow.output("out", workflow.add(f"nodetool.{node_type}", **inputs)[handle])
    return simulate(workflow, params)


def over(items, node_type, handle="output", **settings):
    workflow = Workflow()
    stream = workflow.add(checked, id="checked", value=workflow.each(items))
    workflow.output("out", workflow.add(f"nodetool.{node_type}", id="node", input_item=stream, **settings)[handle])
    return simulate(workflow)


@pytest.mark.parametrize(
    ("node_type", "inputs", "values"),
    [
        ("control.ForEach", {"input_list": ["a", None, "b"]}, ["a", None, "b"]),
        ("control.ForEach", {"input_list": ["a", "b"], "limit": 1}, ["a"]),
        ("control.ForEach", {"input_list": ["a", "b"], "limit": 0}, []),
        ("control.ForEach", {"input_list": "abc"}, ["abc"]),
        ("control.ForEach", {"input_list": ["a", "b"], "handle": "index"}, [0, 1]),
        ("control.Collection", {"items": [[1], [2]]}, [[1], [2]]),
        ("control.RepeatCount", {"count": 3}, [0, 1, 2]),
        ("control.RepeatCount", {"count": -1}, []),
        ("control.RepeatValue", {"value": "a", "count": 2}, ["a", "a"]),
        ("control.If", {"condition": True, "value": 0, "handle": "if_true"}, [0]),
        ("control.If", {"condition": True, "value": 0, "handle": "if_false"}, []),
        ("control.Switch", {"value": {"a": 1}, "cases": [1, {"a": 1.0}], "input": "x", "handle": "index"}, [1]),
        ("control.Switch", {"value": True, "cases": [1], "input": "x", "handle": "default"}, ["x"]),
        ("control.Switch", {"value": True, "cases": [1], "input": "x", "handle": "matched"}, []),
        ("control.TryCatch", {"value": None, "fallback": "x"}, ["x"]),
        ("control.TryCatch", {"value": 0, "fallback": "x", "handle": "has_error"}, [False]),
        ("control.Reroute", {"input_value": None}, [None]),
        ("list.Range", {"count": 3, "start": 5}, [[0, 1, 2]]),
        ("list.Range", {"start": 5, "stop": 0, "step": -2}, [[5, 3, 1]]),
        ("list.ListRange", {"start": 2**64 - 2, "stop": 2**64}, [[2**64 - 2, 2**64 - 1]]),
        ("list.GenerateSequence", {"start": 1, "stop": 6, "step": 2}, [1, 3, 5]),
        ("list.Tile", {"input_list": [1, 2], "times": 2}, [[1, 2, 1, 2]]),
        ("list.Tile", {"input_list": [], "times": 10**30}, [[]]),
        ("list.RepeatEach", {"input_list": [1, 2], "times": 2}, [[1, 1, 2, 2]]),
        ("list.RepeatValue", {"value": [1], "times": 2}, [[[1], [1]]]),
        ("list.GetElement", {"values": ["a", "b"], "index": -1}, ["b"]),
        ("list.Flatten", {"values": [[1, [2]], [], "ab"]}, [[1, 2, "ab"]]),
        ("list.Flatten", {"values": [[1, [2]], 3], "max_depth": 1}, [[1, [2], 3]]),
        ("list.Length", {"values": ["a", "b"]}, [2]),
        ("constant.String", {"value": "007"}, ["007"]),
        ("constant.Float", {"value": 2}, [2.0]),
        ("constant.Dict", {"value": {"a": [1]}}, [{"a": [1]}]),
        ("constant.ImageSize", {"value": "640 x 480", "handle": "height"}, [480]),
        ("constant.ImageSize", {"value": {"type": "image_size", "width": 8, "height": 9}, "handle": "width"}, [8]),
        ("input.IntegerInput", {"name": "seed", "params": {"seed": 2**64 - 1}}, [2**64 - 1]),
        ("input.StringListInput", {"name": "words", "value": ["a", "b"]}, [["a", "b"]]),
        ("input.ColorInput", {"value": {"type": "color", "value": "#ff8800"}}, ["#ff8800"]),
        ("input.ImageSizeInput", {"value": "8x9"}, [{"type": "image_size", "width": 8, "height": 9}]),
    ],
)
def test_a_buffered_node_gives_its_values(node_type, inputs, values):
    job = alone(node_type, **inputs)
    assert (job.values("out"), job.failures) == (values, [])


@pytest.mark.parametrize(
    ("node_type", "inputs", "fault"),
    [
        ("list.Range", {"stop": 5, "step": 0}, "would never end"),
        ("list.Range", {"count": 10_001}, "Raise max_output_length"),
        ("list.ListRange", {"stop": 10**30, "max_output_length": 10**40}, "limit of 10,000,000"),
        ("list.RepeatValue", {"value": [0] * 1000, "times": 10_000}, "limit of 10,000,000 elements"),
        ("list.Tile", {"input_list": [{"a": [[0] * 1000]}], "times": 10_000}, "limit of 10,000,000 elements"),
        ("list.RepeatEach", {"input_list": [["x" * 100_001]], "times": 10_000}, "limit of 1,000,000,000 characters"),
        ("list.GenerateSequence", {"stop": 5, "step": 0}, "would never end"),
        ("list.GetElement", {"values": [1], "index": 1}, "from -1 to 0"),
    ],
)
def test_a_list_that_cannot_be_made_fails_with_the_remedy(node_type, inputs, fault):
    [(_, _, error)] = alone(node_type, **inputs).failures
    assert fault in error


@pytest.mark.parametrize(
    ("node_type", "inputs", "fault"),
    [
        ("input.IntegerInput", {"name": "n", "value": "many"}, "valid integer"),
        ("input.StringInput", {"name": "s", "value": "abc", "max_length": 2}, "has 3 characters"),
        ("input.SelectInput", {"name": "s", "value": "inc", "options": ["oil", "ink"]}, "one of: oil, ink"),
        ("input.ImageSizeInput", {"name": "s", "value": "big"}, "Write 1024x768"),
        ("input.ImageInput", {"name": "photo", "value": {"type": "image", "uri": ""}}, "--param photo=PATH"),
        ("text.FormatText", {"template": "{% if %}"}, "The template, line 1"),
        ("boolean.Compare", {"comparison": "=<"}, "'==', '!='"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_runs(node_type, inputs, fault):
    with pytest.raises(FlowqError, match=fault):
        alone(node_type, **inputs)


@pytest.mark.parametrize(
    ("node_type", "settings"),
    [("FilterCode", {"predicate": "item >"}), ("Distinct", {"key": "name"}), ("Chunk", {"size": 0})],
)
def test_a_bad_stream_setting_is_refused_before_anything_runs(node_type, settings):
    with pytest.raises(FlowqError, match='Node "node"'):
        over([1], f"control.{node_type}", **settings)


NUMBERS = [3, 1, 4, 1, 5]


@pytest.mark.parametrize(
    ("node_type", "settings", "kept"),
    [
        ("Take", {"n": 2}, {0: 3, 1: 1}),
        ("Take", {"n": 0}, {}),
        ("Take", {"n": 9, "handle": "index"}, {0: 0, 1: 1, 2: 2, 3: 3, 4: 4}),
        ("Drop", {"n": 3}, {3: 1, 4: 5}),
        ("Drop", {"n": 3, "handle": "index"}, {3: 0, 4: 1}),
        ("TakeWhile", {"predicate": "item < 4"}, {0: 3, 1: 1}),
        ("DropWhile", {"predicate": "item < 4"}, {2: 4, 3: 1, 4: 5}),
        ("FilterEqual", {"value": 1}, {1: 1, 3: 1}),
        ("FilterEqual", {"value": 1, "invert": True}, {0: 3, 2: 4, 4: 5}),
        ("FilterCode", {"predicate": "item % 2 === 0"}, {2: 4}),
        ("Distinct", {}, {0: 3, 1: 1, 2: 4, 4: 5}),
        ("Distinct", {"key": "item % 2"}, {0: 3, 2: 4}),
        ("Tap", {}, dict(enumerate(NUMBERS))),
        ("Chunk", {"size": 2}, {0: [3, 1], 1: [4, 1], 2: [5]}),
    ],
)
def test_a_stream_node_reads_in_order_and_keeps_the_keys(node_type, settings, kept):
    job = over(NUMBERS, f"control.{node_type}", **settings)
    assert ({key[-1]: value for key, value in job.results["out"]}, job.failures) == (kept, [])


@pytest.mark.parametrize(
    ("node_type", "settings", "values"),
    [
        ("control.Collect", {}, {0: [1, 2], 1: [], 2: [3]}),
        ("control.Count", {}, {0: 2, 1: 0, 2: 1}),
        ("control.Last", {}, {0: 2, 2: 3}),
        ("text.Collect", {"separator": "+"}, {0: "1+2", 1: "", 2: "3"}),
    ],
)
def test_an_aggregate_gives_one_value_for_each_parent_even_an_empty_one(node_type, settings, values):
    workflow = Workflow()
    items = workflow.add(checked, value=workflow.each(workflow.each([[1, 2], [], [3]])))
    workflow.output("out", workflow.add(f"nodetool.{node_type}", input_item=items, **settings))
    assert {key: value for (key,), value in simulate(workflow).results["out"]} == values


def test_collect_chunks_gathers_each_items_chunks_under_its_key():
    workflow = Workflow()
    chunks = workflow.add(letters, word=workflow.each(["ab", "", "c"]))
    workflow.output("out", workflow.add("flowq.control.CollectChunks", input_item=chunks))
    assert simulate(workflow).results["out"] == [((0,), ["a", "b"]), ((1,), []), ((2,), ["c"])]


@pytest.mark.parametrize("node_type", ["Collect", "Count", "Last"])
def test_a_failed_item_leaves_no_partial_aggregate(node_type):
    job = over(["a", "bad", "c"], f"control.{node_type}")
    assert (job.values("out"), job.failures) == ([], [("checked", (1,), "bad item")])


@pytest.mark.parametrize("node_type", ["FilterCode", "TakeWhile"])
def test_an_item_that_a_predicate_cannot_read_fails_alone(node_type):
    job = over([{"n": 1}, None, {"n": 2}], f"control.{node_type}", predicate="item.n > 0")
    assert job.values("out") == [{"n": 1}, {"n": 2}]
    assert [(node, key) for node, key, _ in job.failures] == [("node", (1,))]


def test_try_catch_fills_in_for_a_dropped_item_but_not_for_a_failed_one():
    workflow = Workflow()
    items = workflow.add(checked, value=workflow.each(["a", "skip", "bad"]))
    kept = workflow.add("nodetool.control.FilterEqual", input_item=items, value="skip", invert=True)
    workflow.output("out", workflow.add("nodetool.control.TryCatch", value=kept, fallback="spare"))
    assert simulate(workflow).results["out"] == [((0,), "a"), ((1,), "spare")]


def test_tap_logs_each_item_with_its_key():
    events = over(["é"], "control.Tap", label="seen").runtime.events
    assert [event["content"] for event in events] == ['seen [0]: "é"']


def test_several_edges_into_a_list_constant_build_a_list():
    workflow = Workflow()
    both = [workflow.each(["a", "b"]), workflow.add("nodetool.constant.Integer", value=7)]
    workflow.output("out", workflow.add("nodetool.constant.List", value=both))
    assert simulate(workflow).values("out") == [["a", 7], ["b", 7]]


def test_a_number_beyond_the_editors_slider_is_used_with_a_warning():
    workflow = flowq.Workflow()
    workflow.add("nodetool.input.IntegerInput", name="n", value=150, min=0, max=100)
    assert simulate(workflow).values("n") == [150]
    (warning,) = analyze(graph_of(workflow), LocalDescriptors()).warnings
    assert "150 is above its max of 100" in warning
