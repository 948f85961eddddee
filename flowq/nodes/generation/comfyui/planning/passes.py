"""A graph's samplers, and the inputs of theirs that the seed, steps, guidance, sampler and strength belong in."""

import re
from collections.abc import Collection
from typing import NamedTuple

from flowq.nodes.generation.comfyui.graph import (
    Graph,
    Place,
    Target,
    chain,
    class_of,
    inputs_of,
    links_of,
    number_at,
    places_named,
    upstream,
    value_at,
)

NAMES = {
    "seed": ("seed", "noise_seed", "seed_value", "rand_seed"),
    "steps": ("steps", "num_inference_steps", "num_steps", "steps_total", "total_steps", "sampling_steps"),
    "guidance": ("cfg", "cfg_scale", "guidance_scale", "cfg_conds", "guidance", "embedded_guidance_scale"),
    "scheduler": ("sampler_name", "sampler"),
    "schedule": ("scheduler",),
    "strength": ("denoise", "denoise_strength"),
}
"""What nodes call each setting. flowq's scheduler is ComfyUI's sampler, and `schedule` is ComfyUI's scheduler."""
STEP_RANGE = ("start_at_step", "end_at_step", "start_step", "end_step", "step", "refiner_step", "refine_at_step")
TO_THE_END = 10_000
"""As the last step of a range."""

_DISTILLED = ("guidance", "embedded_guidance_scale")
_HELPERS = re.compile(r"noise|guider|sampler|sigmas(_?\d)?")
_CONDITIONING = (re.compile(r"guider|positive|cond.*"), re.compile(r"guider|positive|negative|(neg_)?cond.*"))
"""The positive side first."""
_MODEL = re.compile(r"guider|(base_|opt_)?model\d?|unet|transformer|.*pipe(line)?|.*tuple|context|base_ctx")
_TEXT = re.compile(r"text|prompt|positive")
_CHECKPOINTS = ("ckpt_name", "base_ckpt_name", "unet_name", "gguf_name")
_OTHER_WEIGHTS = ("model", "model_name", "model_path", "checkpoint")


class Pass(NamedTuple):
    """One sampler."""

    node: str
    parts: tuple[str, ...]
    """Itself, and the nodes that hold its noise, guider, sampler and sigmas."""
    is_first: bool
    """No other sampler feeds it."""


def is_sampler(graph: Graph, node: str) -> bool:
    names, wired = inputs_of(graph, node).keys(), {name for name, _ in links_of(graph, node)}
    if "sigmas" in wired and wired & {"guider", "sampler"}:
        return True
    if "sampler" not in (kind := class_of(graph, node).lower()) and re.search("save|metadata|param", kind):
        return False  # It only notes the settings down.
    has_seed, has_steps = (not names.isdisjoint(NAMES[name]) for name in ("seed", "steps"))
    draws = any(map(_MODEL.fullmatch, wired)) or "prompt" in names
    return draws and (has_seed or "noise" in wired) and (has_steps or "sigmas" in wired)


def _has_text(graph: Graph, node: str) -> bool:
    inputs = (entry for other in upstream(graph, node) for entry in inputs_of(graph, other).items())
    return any(name == "clip" or (isinstance(value, str) and _TEXT.search(name)) for name, value in inputs)


def find_passes(graph: Graph, outputs: Collection[str]) -> list[Pass]:
    """The first passes first, in the order of the outputs that they lead to."""
    nodes = dict.fromkeys(node for output in outputs for node in reversed(upstream(graph, output)))
    samplers = [node for node in nodes if is_sampler(graph, node)]
    # One that has no text, beside one that has, estimates depth or the like: the settings are not meant for it.
    samplers = [node for node in samplers if _has_text(graph, node)] or samplers
    passes = [
        Pass(node, tuple(upstream(graph, node, through=_HELPERS)), set(samplers).isdisjoint(upstream(graph, node)[1:]))
        for node in samplers
    ]
    return sorted(passes, key=lambda each: not each.is_first)


def places_in(graph: Graph, each: Pass, setting: str) -> list[Place]:
    if setting == "guidance":  # A distilled model has a guidance of its own, and its sampler's cfg stays at 1.
        nodes = dict.fromkeys(node for way in _CONDITIONING for node in upstream(graph, each.node, through=way))
        if distilled := places_named(graph, nodes, _DISTILLED):
            return distilled
    found = places_named(graph, each.parts, NAMES[setting])
    if setting in ("scheduler", "schedule"):  # Either name may also be a wire that carries an object.
        return [p for p in found if p.input == "sampler_name" or isinstance(value_at(graph, p, NAMES[setting]), str)]
    return found


def find_setting(graph: Graph, passes: list[Pass], setting: str) -> Target:
    """A later pass with a value of its own, as in a high-resolution fix, keeps it."""
    names = NAMES[setting]
    by_pass = [(each, places_in(graph, each, setting)) for each in passes]
    if not passes:  # One node does it all, as one that calls a hosted model does.
        found = [place for place in places_named(graph, graph, names) if value_at(graph, place, names) is not None]
        return Target(tuple(found)) if len(found) == 1 else Target(candidates=tuple(found))
    first = [place for each, places in by_pass if each.is_first for place in places[:1]]
    if lacking := [each.node for each, places in by_pass if each.is_first and not places]:
        others = tuple(place for _, places in by_pass for place in places)
        return Target(tuple(first), f"its sampler {lacking[0]} has no such input" if others else "", others)
    if setting == "strength":
        return Target(tuple(dict.fromkeys(first)))
    values = [value for place in first if (value := value_at(graph, place, names)) is not None]
    later = [place for _, places in by_pass for place in places if value_at(graph, place, names) in values]
    if setting == "schedule" and (samplers := set(find_setting(graph, passes, "scheduler").places)):
        # The two are chosen together, so a pass with a sampler of its own keeps its schedule too.
        alike = {p for each, places in by_pass if samplers & set(places_in(graph, each, "scheduler")) for p in places}
        later = [place for place in later if place in alike]
    return Target(tuple(dict.fromkeys([*first, *later])))


def find_seeds(graph: Graph, passes: list[Pass]) -> Target:
    """Every one, so that nothing in the graph is left to a number that is the same for all items."""
    names = NAMES["seed"]
    own = [place for each in passes for place in places_in(graph, each, "seed")]
    found = dict.fromkeys([*own, *places_named(graph, graph, names)])
    sources = {source for place in found for source in chain(graph, place, names)[1:]}
    return Target(tuple(place for place in found if place in own or place not in sources))


def find_step_ranges(graph: Graph, passes: list[Pass], steps: Target) -> list[Place]:
    """Where a pass hands over to the next, which must stay at the same share of the steps."""
    stepped = {place.node for place in steps.places}
    nodes = dict.fromkeys(node for each in passes if stepped.intersection(each.parts) for node in each.parts)
    return places_named(graph, nodes, STEP_RANGE)


def refines(graph: Graph, node: str) -> bool:
    """Whether this sampler starts from what it is given, and not from noise alone."""
    parts = upstream(graph, node, through=_HELPERS)
    shares = [number_at(graph, place) for place in places_named(graph, parts, NAMES["strength"])]
    starts = [number_at(graph, place) for place in places_named(graph, parts, ("start_at_step", "step"))]
    return any(share != 1 for share in shares) or any(start != 0 for start in starts)


def find_checkpoint(graph: Graph, node: str) -> Place | None:
    """The weights that this sampler draws with: not those of a checkpoint that only lends its VAE."""
    nodes = upstream(graph, node, through=_MODEL)
    found = places_named(graph, nodes, _CHECKPOINTS) or places_named(graph, reversed(nodes), _OTHER_WEIGHTS)
    return next((place for place in found if isinstance(value_at(graph, place, [place.input]), str)), None)
