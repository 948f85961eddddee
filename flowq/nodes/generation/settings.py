"""The limits of a generator's settings."""

from collections.abc import Iterator

from flowq.nodes.generation.engines import OPTIONAL_INPUTS, engine_of
from flowq.nodes.generation.loading import LOAD_INPUTS, load_problems
from flowq.nodes.generation.metadata import FORMATS
from flowq.nodes.generation.models import model_fault, read_loras
from flowq.nodes.generation.prompts import syntax_problems
from flowq.nodes.generation.sizes import SHORT_EDGES, SIDES, ratio_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import MAX_SEED
from flowq.protocol.schedulers import DTYPES
from flowq.protocol.values import Values

MAX_SIDE = 8192
_LIMITS: dict[str, tuple[float, float]] = {
    **dict.fromkeys(SIDES, (1, MAX_SIDE)),
    "num_inference_steps": (1, 1000),
    "seed": (-1, MAX_SEED),
    "guidance_scale": (0, 100),
    "strength": (0, 1),
}
_FRACTIONAL = ("guidance_scale", "strength")


def check_settings(known: Values) -> None:
    """Refuse what no worker could draw. `known` may be any part of a generator's inputs."""
    given = {name: value for name, value in known.items() if value is not None and value != ""}
    problems = [fault] if "model" in known and (fault := model_fault(known["model"])) else []
    if not problems and "model" in known:
        problems += _unfit_for_engine(given)
    problems += _out_of_range(given)
    problems += load_problems(given, engine_of(given["model"]).takes if "model" in given else LOAD_INPUTS)
    for name, options in (("format", (*FORMATS, "jpg")), ("dtype", DTYPES), ("resolution", SHORT_EDGES)):
        if name in given and str(given[name]).lower() not in map(str.lower, options):
            problems.append(f'"{name}" is {given[name]!r:.40}. Choose one of: {", ".join(options)}.')
    if "aspect_ratio" in given and not ratio_of(str(given["aspect_ratio"])):
        problems.append(f'"aspect_ratio" is {given["aspect_ratio"]!r:.40}. Write width to height, such as 16:9.')
    try:
        read_loras(given.get("lora"))
    except FlowqError as error:
        problems += error.problems
    else:
        problems += syntax_problems(known)
    if problems:
        raise FlowqError(*problems)


def _out_of_range(given: Values) -> Iterator[str]:
    for name, (low, high) in _LIMITS.items():
        if isinstance(value := given.get(name), int | float):
            whole = name not in _FRACTIONAL
            if not low <= value <= high or (whole and value != int(value)):
                yield f'"{name}" is {value}. Give a {"whole " * whole}number from {low} to {high}.'


def _unfit_for_engine(given: Values) -> Iterator[str]:
    engine = engine_of(given["model"])
    for name in OPTIONAL_INPUTS:
        if name in given and given[name] not in ([], {}) and name not in engine.takes:
            yield f'"{name}" does not apply to the {engine.name} engine. Leave it out, or use another model.'
    yield from engine.check(given)
