"""Functions as nodes: their descriptors, how they are called, and what their authors are told of a mistake."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from typing import TypedDict

import pytest

import flowq
from flowq.sdk import registry
from flowq.sdk.context import derive_seed
from flowq.sdk.packs import load_packs
from simulator import simulate
from small_nodes import echo, gives, pieces


def described(node_type):
    return registry.definitions[node_type].descriptor


@flowq.node("sdk.Scale", tags=["gpu", "a100"], model="name", retries=0, timeout=9, cache=True, version=3)
def scale(size: int, ctx: flowq.Context = None, name: str = "base", *, factor: float | None = None) -> int:
    """Scales a
    size.

    More words.
    """
    return size * 2


def test_a_signature_becomes_an_explicit_descriptor_and_the_function_stays_callable():
    descriptor = described("sdk.Scale")
    assert scale(4) == 8
    assert {name: (spec.type, spec.required, spec.default) for name, spec in descriptor.inputs.items()} == {
        "size": ({"type": "integer"}, True, None),
        "name": ({"type": "string"}, False, "base"),
        "factor": ({"anyOf": [{"type": "number"}, {"type": "null"}]}, False, None),
    }
    assert descriptor.model_dump(exclude_defaults=True, exclude={"inputs"}) == {
        "source": descriptor.revision.source or "a digest",
        "type": "sdk.Scale",
        "version": "3",
        "description": "Scales a size.",
        "outputs": {"output": {"kind": "single", "source": "__execution__", "type": {"type": "integer"}}},
        "tags": ("a100", "gpu"),
        "model": "name",
        "retries": 0,
        "timeout": 9,
        "cache": True,
    }


def test_output_types_come_from_the_frames_annotation_or_from_type():
    class Row(TypedDict):
        name: str
        size: int

    outputs = {"name": flowq.iteration("r"), "size": flowq.iteration("r", type=float), "index": flowq.iteration("r")}

    @flowq.node("sdk.Rows", outputs=outputs)
    def rows() -> Iterator[Row]:
        yield from ()

    types = {handle: output.type["type"] for handle, output in described("sdk.Rows").outputs.items()}
    assert types == {"name": "string", "size": "number", "index": "integer"}


def test_a_name_imported_only_for_type_checking_spoils_no_other_annotation():
    @flowq.node("sdk.Lazy")
    def lazy(tensor: "torch.Tensor", size: "int", context: "flowq.Context"):  # noqa: F821
        pass

    assert {name: spec.type for name, spec in described("sdk.Lazy").inputs.items()} == {
        "tensor": {},
        "size": {"type": "integer"},
    }


def test_keyword_arguments_take_any_further_input():
    flow = flowq.Workflow()
    node = flow.add(flowq.node("sdk.Record")(lambda **fields: fields), fixed=1, wired=flow.each([2]))
    assert gives(flow, node) == {(0,): {"fixed": 1, "wired": 2}}


@flowq.node("sdk.Later")
async def later(number: int) -> int:
    await asyncio.sleep(0)
    return number + 1


@flowq.node("sdk.Ticks")
async def ticks(count: int) -> AsyncIterator[int]:
    for tick in range(count):
        await asyncio.sleep(0)
        yield tick


def test_async_functions_and_async_generators_run_like_plain_ones():
    flow = flowq.Workflow()
    assert gives(flow, flow.add(later, number=flow.add(ticks, count=2))) == {(0,): 1, (1,): 2}


def test_an_async_generator_is_drawn_frame_by_frame_and_cleans_up_when_it_is_given_up():
    log = []

    @flowq.node("sdk.Endless")
    async def endless():
        try:
            while True:
                log.append("made")
                yield 1
        finally:
            await asyncio.sleep(0)
            log.append("cleaned")

    (tester := flowq.NodeTester(endless)).cancel(after=1)
    assert tester.call() == [1]
    assert log == ["made", "made", "cleaned"]


@flowq.node("sdk.Frames", outputs={"word": flowq.iteration("w"), "index": flowq.iteration("w"), "end": flowq.single()})
def given_frames(given):
    yield from given


@pytest.mark.parametrize(
    ("given", "fault"),
    [
        (["text"], "must return or yield dicts keyed by word, index, end; it gave a str"),
        ([{"wrod": 1}], 'has no output "wrod".*Did you mean "word"'),
        ([{"word": 1, "index": 0}], 'gave a value for "index", which flowq fills'),
        ([{"end": 1}, {"end": 2}], 'gave its output "end" twice for one key. Declare it with flowq.iteration'),
    ],
)
def test_a_frame_that_breaks_a_rule_fails_for_good(given, fault):
    with pytest.raises(flowq.PermanentError, match=fault):
        flowq.NodeTester(given_frames).call(given=given)


@flowq.node("sdk.Batched", batch=flowq.batch(4, over=["text", "seed"]))
def batched(ctx: flowq.Context, text: list[str], seed: list[int] = 7, short: bool = False) -> list[str]:
    made = [f"{t} {s} {member.key}" for t, s, member in zip(text, seed, ctx.members, strict=True)]
    return made[1:] if short else made


def batch_of(*inputs):
    return flowq.NodeTester(batched).call_each(inputs)


def test_a_batch_gets_lists_with_defaults_filled_in_while_its_edges_carry_single_values():
    assert batch_of({"text": "a", "seed": 1}, {"text": "b"}) == ["a 1 (0,)", "b 7 (1,)"]
    descriptor = described("sdk.Batched")
    assert descriptor.inputs["text"].type == descriptor.outputs["output"].type == {"type": "string"}


def test_a_batch_that_returns_too_few_results_fails_for_good():
    with pytest.raises(flowq.PermanentError, match="a batch of 2 and returned 1 results"):
        batch_of({"text": "a", "short": True}, {"text": "b", "short": True})


def plain(a, b=1):
    pass


def generator(a):
    yield a


async def reader(inputs, outputs, size=1):
    pass


async def deaf(inputs):
    pass


def node(function=plain, **options):
    return lambda: flowq.node("sdk.Wrong", **options)(function)


def stream(function=reader, inputs=("a",), outputs=None):
    return lambda: flowq.stream_node("sdk.Wrong", inputs=inputs, outputs=outputs or {})(function)


MISUSES = {
    "A node needs a type name": lambda: flowq.node(plain),
    "outputs= maps each handle to a kind": node(outputs={"x": flowq.single}),
    "retries cannot be negative": node(retries=-1),
    "timeout must be above 0": node(timeout=0),
    "min_vram_gb: Input should be a valid number": node(min_vram_gb="24GB"),
    "group: Input should be a valid string": node(outputs={"x": flowq.iteration(int)}),
    "write batch=flowq.batch(8": node(batch=8),
    "flowq.batch needs a size of at least 1": lambda: flowq.batch(0, over=["a"]),
    '"c" is named in its options but is not one of its inputs (a, b)': node(model="c"),
    "batch= needs a function that returns a list": node(generator, batch=flowq.batch(2, over="a")),
    "its model cannot be one of `over`": node(model="a", batch=flowq.batch(2, over="a")),
    'optional= names "a", which must be an input with a default': node(optional="a"),
    "cannot have *args": node(lambda *values: None),
    "Write it with @flowq.stream_node": node(outputs={"x": flowq.aggregate("a")}),
    'has the source "c", which is not one of its inputs': node(outputs={"x": flowq.forward("c")}),
    "has the name of an iteration group": node(outputs={"x": flowq.iteration("y"), "y": flowq.chunk()}),
    "a stream node is `async def plain(inputs, outputs)`": stream(plain),
    "inputs= must name at least one stream": stream(inputs=[]),
    "first two parameters are `inputs` and `outputs`": stream(deaf),
    '"size" is both a stream and a parameter': stream(inputs=["size"]),
    'has the setting "size" as its source': stream(outputs={"x": flowq.forward("size")}),
    "collapse: Input should be 'innermost' or 'chunks'": stream(outputs={"x": flowq.aggregate("a", collapse="all")}),
    "collapse different levels": stream(
        outputs={"x": flowq.aggregate("a"), "y": flowq.aggregate("a", collapse="chunks")}
    ),
}


@pytest.fixture
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "definitions", dict(registry.definitions))


@pytest.mark.parametrize("message", MISUSES)
def test_a_mistake_in_a_definition_is_named_with_its_remedy(private_registry, message):
    with pytest.raises(flowq.FlowqError) as error:
        MISUSES[message]()
        described("sdk.Wrong")
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("code", "fault"),
    [
        (None, "does not exist. Give --nodes a Python file"),
        ("\n1 / 0", r"could not be loaded \(pack_\d+.py, line 2\): ZeroDivisionError"),
        ("import flowq\nflowq.node('small.Echo')(lambda: 1)", r'"small.Echo" is defined in both .*small_nodes.py and'),
    ],
)
def test_a_pack_that_cannot_be_loaded_is_named(private_registry, monkeypatch, tmp_path, code, fault):
    monkeypatch.syspath_prepend(tmp_path)
    pack = tmp_path / f"pack_{len(fault)}.py"
    if code:
        pack.write_text(code)
    with pytest.raises(flowq.FlowqError, match=fault):
        load_packs([str(pack)])


@flowq.node("sdk.Seed")
def seed(ctx, after=None):
    return ctx.seed


def test_the_seed_differs_by_job_seed_node_key_and_chunk_and_by_nothing_else():
    flow = flowq.Workflow()
    chunks = flow.add(echo, value=flow.add(pieces, text=flow.each(["a,b", "a"])))
    flow.output("seeds", flow.add(seed, after=chunks))
    flow.output("seeds", flow.add(seed, after=chunks))
    seeds = [set(simulate(flow, seed=root, shuffle=order).values("seeds")) for root, order in [(0, 1), (0, 2), (1, 1)]]
    assert seeds[0] == seeds[1]
    assert len(seeds[0] | seeds[2]) == 12


def test_the_seeds_formula_never_changes():
    assert derive_seed(7, "render", (3, 1), None) == 848695016


def test_progress_is_thinned_but_its_first_and_last_steps_are_sent():
    @flowq.node("sdk.Stepping")
    def stepping(ctx: flowq.Context):
        for step in range(1, 10_001):
            ctx.progress(step, 10_000)

    (tester := flowq.NodeTester(stepping)).call()
    sent = [done for done, _ in tester.progress]
    assert (sent[0], sent[-1]) == (1, 10_000)
    assert len(sent) < 1000
