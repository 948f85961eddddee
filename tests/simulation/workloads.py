"""The jobs of a simulation, each with what a sequential evaluation of it gives."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import flowq
from flowq.sdk.context import derive_seed
from random_graphs import RandomGraph
from random_loops import LoopingGraph
from simulation import fronted

CONTROL = "nodetool.control."
VERSIONED = "simulated.Draw"
SERVED = "simulated.Render"
MODELS = ("model-0", "model-1")
FAILED_LOAD = "The load died."
FAIL_FAST = (0, 1, 1, 2, 6)
"""Limits that so few failures reach."""


def _content(version, number, model):
    return f"picture {number} by {model}, version {version}".encode()


def _is_bad(number, model):
    """Among them the first of one model, so that fail-fast has its doubts."""
    return number % 7 == 3 or (number, model) == (1, MODELS[1])


def seeded_content(seed):
    return f"picture of seed {seed}".encode()


def is_unlucky(number):
    return number % 5 == 3


@flowq.node("simulated.Seeded", cache=True, autosave=True)
def seeded(number: int, ctx: flowq.Context) -> Any:
    if is_unlucky(number):
        raise ValueError(f"{'odd' if number % 2 else 'even'} and unlucky")
    content = seeded_content(ctx.seed)
    reference = {"type": "image", "sha256": ctx._runtime.blobs.put(content), "size": len(content)}
    return reference | {"metadata": {"seed": ctx.seed}}


@flowq.node(VERSIONED, model="model", cache=True, autosave=True, batch=flowq.batch(3, over=["number"]))
def draw(number: list[int], model: str, ctx: flowq.Context) -> list[Any]:
    """Some items always fail, and some need all their retries."""
    (only,) = number
    if _is_bad(only, model) or (only % 7 == 5 and ctx.attempt < 3):
        raise ValueError("unlucky")
    content = _content(ctx.model("version", int), only, model)
    return [{"type": "image", "sha256": ctx._runtime.blobs.put(content), "size": len(content)}]


@flowq.node("simulated.Caption", cache=True)
def caption(image: Any, total: int = 0):
    return f"{image.sha256} of {total}"


@flowq.node("simulated.Pages", cache=True, autosave=True)
def pages(count: int, ctx: flowq.Context):
    for page in range(count):
        content = _content(0, page, "pages")
        yield {"type": "image", "sha256": ctx._runtime.blobs.put(content), "size": len(content)}


@flowq.node("simulated.Sketch")
def sketch(number: int, ctx: flowq.Context):
    content = _content(0, number, "sketch")
    return {"type": "image", "sha256": ctx._runtime.blobs.put(content), "size": len(content)}


@flowq.node(SERVED, model="model", batch=flowq.batch(3, over=["number"]))
def render(number: list[int], model: str, large: bool) -> list[int]:
    """The farm takes it for a built-in generator."""
    return [-each for each in number]


@flowq.node("simulated.Redraw", cache=True, autosave=True)
def redraw(number: int, ctx: flowq.Context):
    """Its inputs are the same in each pass, so only its seed keeps the cache from giving it the first pass's image."""
    content = _content(ctx.seed, number, "redraw")
    return {"type": "image", "sha256": ctx._runtime.blobs.put(content), "size": len(content)}


def _is_flawed(sha256):
    return int(sha256[-1], 16) < 10


@flowq.node("simulated.Inspect", cache=True)
def inspect(image: Any) -> bool:
    return _is_flawed(image.sha256)


@flowq.node("simulated.Double")
def double(number: int):
    return 2 * number


@dataclass
class Workload:
    workflow: flowq.Workflow
    options: dict
    expected: Any
    """From the version of `draw`: the results by name, the failures, and the hashes of the assets."""
    pushes: list = field(default_factory=list)

    @property
    def final_policy(self):
        """Under `abort`, how far a job gets depends on timing."""
        return self.options.get("on_error", "continue").replace("abort", "continue")


def random_graph(dice, kind=RandomGraph):
    on_error = dice.choice(["continue", "skip"])
    graph = kind([dice.getrandbits(32) for _ in range(dice.randint(4, 10))], on_error)
    options = {"on_error": on_error, "window": dice.choice([1, 3, 8, 1000]), "fail_fast": dice.choice(FAIL_FAST)}
    return Workload(graph.workflow, options, lambda _: (graph.results, sorted(graph.reference.failures), []))


def pictures(dice, count=None):
    """Over two models, with a cache. The captions wait for their turn, or for the job's own total."""
    numbers, with_total = list(range(count or dice.randint(1, 24))), dice.random() < 0.4
    models = [MODELS[number % 2] for number in numbers]
    flow = flowq.Workflow()
    number, model = flow.zip(numbers, models)
    image = flow.add(draw, id="draw", number=number, model=model)
    in_order = flow.add(CONTROL + "FilterCode", input_item=image)
    total = {"total": flow.add(CONTROL + "Count", input_item=number)} if with_total else {}
    flow.output("captions", flow.add(caption, image=in_order, **total))

    def expected(version):
        bad = [number for number in numbers if _is_bad(number, models[number])]
        good = [number for number in numbers if number not in bad]
        hashes = [hashlib.sha256(_content(version, number, models[number])).hexdigest() for number in good]
        captions = [((n,), f"{name} of {len(numbers) * with_total}") for n, name in zip(good, hashes, strict=True)]
        return {"captions": captions}, [("draw", (number,)) for number in bad], hashes

    options = {"window": dice.choice([2, 1000]), "fail_fast": dice.choice(FAIL_FAST), "cache": dice.random() < 0.8}
    return Workload(flow, options | {"on_error": dice.choice(["continue"] * 5 + ["abort"])}, expected)


def booklet(dice):
    """A cached generator that saves each frame."""
    flow, count = flowq.Workflow(), dice.randint(3, 6)
    flow.output("count", flow.add(CONTROL + "Count", input_item=flow.add(pages, count=count)))
    hashes = [hashlib.sha256(_content(0, page, "pages")).hexdigest() for page in range(count)]
    return Workload(flow, {}, lambda _: ({"count": [((), count)]}, [], hashes))


def sketches(dice):
    """Images that only a result saves."""
    flow, numbers = flowq.Workflow(), range(dice.randint(1, 12))
    flow.output("sketches", flow.add(sketch, number=flow.each(numbers)))
    hashes = [hashlib.sha256(_content(0, number, "sketch")).hexdigest() for number in numbers]
    return Workload(flow, {}, lambda _: ({}, [], hashes))


def renders(dice, count=None):
    """For servers that differ. Some items kill every one, and some need the largest."""
    flow, numbers = flowq.Workflow(), list(range(count or dice.randint(1, 20)))
    number, large = flow.zip(numbers, list(map(fronted.is_large, numbers)))
    flow.output("renders", flow.add(render, id="render", number=number, model=fronted.ENGINE, large=large))
    results = {"renders": [((n,), -n) for n in numbers if not fronted.kills_servers(n)]}
    failures = [("render", (n,)) for n in numbers if fronted.kills_servers(n)]
    options = {"window": dice.choice([2, 1000]), "fail_fast": dice.choice(FAIL_FAST)}
    return Workload(flow, options, lambda _: (results, failures, []))


def pushed(dice):
    flow, numbers = flowq.Workflow(), [dice.randrange(100) for _ in range(dice.randint(0, 8))]
    flow.output("all", flow.collect(flow.add(double, number=flow.add("flowq.input.Stream", id="in", name="in"))))
    results = {"all": [((), [2 * number for number in numbers])]}
    return Workload(flow, {}, lambda _: (results, [], []), [*([number] for number in numbers), None])


def redrawn(dice):
    """Each picture is drawn until it passes, or the limit is reached."""
    flow, numbers, limit = flowq.Workflow(), range(dice.randint(1, 10)), dice.randint(2, 5)
    loop = flow.loop(number := flow.each(numbers), max_iterations=limit)
    flow.order(loop, image := flow.add(redraw, id="redraw", number=number))
    loop.set(next=image, condition=flow.add(inspect, image=image))
    flow.output("captions", flow.add(caption, image=loop["done"]))
    hashes, captions = [], []
    for number in numbers:
        for attempt in range(limit):
            content = _content(derive_seed(0, "redraw", (number, attempt), None), number, "redraw")
            hashes.append(hashlib.sha256(content).hexdigest())
            if not _is_flawed(hashes[-1]):
                break
        captions.append(((number,), f"{hashes[-1]} of 0"))
    options = {"window": dice.choice([1, 3, 1000]), "cache": dice.random() < 0.8}
    return Workload(flow, options, lambda _: ({"captions": captions}, [], hashes))


def looping(dice):
    return redrawn(dice) if dice.random() < 0.4 else random_graph(dice, LoopingGraph)


def any_workload(dice):
    return dice.choice([*[random_graph] * 3, *[pictures, renders] * 2, booklet, sketches, pushed])(dice)
