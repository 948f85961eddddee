"""What flowq.NodeTester offers a test. tests/integration/workflows compares it with a farm."""

import asyncio

import PIL.Image
import pytest

import flowq
import tested_nodes as nodes
from flowq.sdk.context import derive_seed


def test_the_context_is_the_one_that_was_asked_for():
    tester = flowq.NodeTester(nodes.model, seed=5, id="judge", key=[3, 1], attempt=2, device="cuda:1")
    assert tester.call(number=0)[1:] == [
        derive_seed(5, "judge", (3, 1), None),
        5,
        "judge",
        [3, 1],
        None,
        2,
        "cuda:1",
        False,
    ]
    assert [value[4] for value in tester.call_each([{}, {}], number=0)] == [[3, 1, 0], [3, 1, 1]]


def test_a_model_is_loaded_once_for_each_tester_and_a_stand_in_takes_its_place():
    first, second = flowq.NodeTester(nodes.model), flowq.NodeTester(nodes.model)
    second.models["tested calls"] = ["a stand-in"]
    for tester in (first, first, second):
        tester.call(number=4)
    assert (first.models, second.models) == ({"tested calls": [4, 4]}, {"tested calls": ["a stand-in", 4]})


def test_items_that_agree_are_batched_up_to_the_nodes_size_and_come_back_in_order():
    calls = []

    @flowq.node("tester.Batches", batch=flowq.batch(2, over="text"))
    def shout(text: list[str], end: str = "!") -> list[str]:
        calls.append(text)
        return [each + end for each in text]

    items = [{"text": "a"}, {"text": "b", "end": "?"}, {"text": "c"}, {"text": "d"}]
    assert flowq.NodeTester(shout).call_each(items) == ["a!", "b?", "c!", "d!"]
    assert calls == [["a", "c"], ["d"], ["b"]]
    assert flowq.NodeTester(shout).call(text="e") == "e!"


def test_a_node_gets_a_copy_of_its_inputs_and_a_list_inputs_lone_value_in_a_list():
    @flowq.node("tester.Appending")
    def appending(values: list[int] | None = None, key=None, self=None):
        return values if values is None else [*values, values.append(0)][:-1]

    given, tester = [1], flowq.NodeTester(appending)
    assert [tester.call(values=each, key=1, self=2) for each in (given, 2, None)] == [[1], [2], None]
    assert given == [1]


def test_a_previewed_image_is_a_thumbnail():
    @flowq.node("tester.Previewing")
    def previewing(ctx: flowq.Context):
        ctx.preview(PIL.Image.new("RGB", (1024, 512)))

    (tester := flowq.NodeTester(previewing)).call()
    assert [(image.width, image.height) for image in tester.previews] == [(256, 128)]


def test_a_cancelled_generator_is_stopped_and_the_next_call_is_not_cancelled():
    (tester := flowq.NodeTester(nodes.pictures)).cancel(after=2)
    first, second = tester.call_each([{"number": 5}, {"number": 5}])
    assert (len(first), second, tester.saved) == (2, [], first)
    assert len(tester.call(number=5)) == 5


def test_a_test_and_its_node_talk_over_channels_and_a_cancelled_subscriber_stops_waiting():
    @flowq.node("tester.Relay")
    def relay(ctx: flowq.Context) -> str:
        for number in ctx.channels.subscribe("in", type=int):
            ctx.channels.publish("out", number + 1)
        ctx.channels.close("out")
        return "relayed"

    (tester := flowq.NodeTester(relay)).cancel()
    assert tester.call() is None
    tester.channels.publish("in", "1")
    tester.channels.close("in")
    assert (tester.call(), list(tester.channels.subscribe("out"))) == ("relayed", [2])


def test_async_and_stream_nodes_can_be_tested_where_a_loop_is_running():
    async def test():
        return flowq.NodeTester(nodes.model).call(number=1)[0], flowq.NodeTester(nodes.stream).call(number=[1])["odd"]

    assert asyncio.run(test()) == (1, [1])


@flowq.stream_node("tester.Gaps", inputs=["left", "index"], outputs={"seen": flowq.aggregate("left")})
async def gaps(inputs, outputs, limit: int = 9):
    left = [(item.key, item.status, item.value) async for item in inputs.envelopes("left", gaps=True)]
    if len(left) > limit:
        raise OverflowError("Too many.")
    await outputs.emit("seen", [left, [item.value async for item in inputs.envelopes("index", gaps=True)]])


def test_a_stream_has_dropped_and_failed_items_and_may_be_shorter_than_another():
    [(left, other)] = flowq.NodeTester(gaps).call(left=["a", ..., ValueError(), "d"], index=range(7, 8))["seen"]
    assert left == [[[0], "value", "a"], [[1], "dropped", None], [[2], "failed", None], [[3], "value", "d"]]
    assert other == [7, None, None, None]
    assert flowq.NodeTester(gaps).call(left=[]) == {"seen": [[[], []]]}


def test_a_stream_nodes_own_exception_reaches_the_test():
    with pytest.raises(OverflowError, match="Too many"):
        flowq.NodeTester(gaps).call(left=[1, 2], limit=1)
    with pytest.raises(flowq.PermanentError, match='Input "limit": Input should be a valid integer'):
        flowq.NodeTester(gaps).call(left=[1], limit="many")


def test_built_in_nodes_are_tested_by_name_also_on_chunks_and_long_streams():
    image = flowq.NodeTester("nodetool.image.Fit").call(image=PIL.Image.new("RGB", (40, 20)), width=10)
    assert (image.width, image.height) == (10, 5)
    assert flowq.NodeTester("flowq.control.CollectChunks").call(input_item=["a", "b"]) == {"output": [["a", "b"]]}
    assert flowq.NodeTester("flowq.control.Best").call(item=["a", "b"], score=[1, 2]) == {"output": ["b"]}
    assert flowq.NodeTester("nodetool.control.Count").call(input_item=range(10_000)) == {"output": [10_000]}


MISTAKES = {
    "is not a node. Decorate it": lambda: flowq.NodeTester(print),
    'Did you mean "nodetool.image.Fit"': lambda: flowq.NodeTester("image.Fit"),
    'has no input "numbr". Did you mean "number"': lambda: flowq.NodeTester(nodes.model).call(numbr=1),
    'input "number" has no default': lambda: flowq.NodeTester(nodes.model).call(),
    "Item 0 is 1. Give a dict of inputs": lambda: flowq.NodeTester(nodes.model).call_each([1]),
    'input "number" reads a stream. Give it a list': lambda: flowq.NodeTester(nodes.stream).call(number="12"),
    'input "left" reads a stream': lambda: flowq.NodeTester(gaps).call(),
    "for which call_each() has no meaning": lambda: flowq.NodeTester(gaps).call_each([]),
    "for which cancel() has no meaning": lambda: flowq.NodeTester(gaps).cancel(),
    "for which key=, attempt= or device= has": lambda: flowq.NodeTester(gaps, key=[1]),
    "only a slot can load": lambda: flowq.NodeTester("nodetool.image.TextToImage").call(model="procedural", prompt="a"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_a_test_is_named_with_its_remedy(message):
    with pytest.raises(flowq.FlowqError) as error:
        MISTAKES[message]()
    assert message in str(error.value)
