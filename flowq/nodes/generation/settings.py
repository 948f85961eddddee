"""The limits of a generator's settings, and the size that they ask for."""

import math
from collections.abc import Iterator

from flowq.nodes.generation.loading import load_problems
from flowq.nodes.generation.metadata import FORMATS
from flowq.nodes.generation.models import is_comfyui, model_fault, read_loras
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.jobs import MAX_SEED
from flowq.protocol.models import PROCEDURAL, model_name
from flowq.protocol.schedulers import DTYPES, SCHEDULERS, scheduler_named
from flowq.protocol.values import Values

MAX_SIDE = 8192
_SIDES = ("width", "height", "target_width", "target_height")
_SHORT_EDGES = {"1K": 1024, "2K": 2048, "4K": 4096}
_LIMITS: dict[str, tuple[float, float]] = {
    **dict.fromkeys(_SIDES, (1, MAX_SIDE)),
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
        problems += _unfit_for_model(given)
    problems += _out_of_range(given)
    name = model_name(model := known.get("model"))
    problems += load_problems(given, not (name == PROCEDURAL or is_comfyui(model) or name.startswith("comfyui:")))
    for name, options in (("format", (*FORMATS, "jpg")), ("dtype", DTYPES), ("resolution", _SHORT_EDGES)):
        if name in given and str(given[name]).lower() not in map(str.lower, options):
            problems.append(f'"{name}" is {given[name]!r:.40}. Choose one of: {", ".join(options)}.')
    if "aspect_ratio" in given and not _ratio(str(given["aspect_ratio"])):
        problems.append(f'"aspect_ratio" is {given["aspect_ratio"]!r:.40}. Write width to height, such as 16:9.')
    try:
        read_loras(given.get("lora"))
    except FlowqError as error:
        problems += error.problems
    if problems:
        raise FlowqError(*problems)


def _out_of_range(given: Values) -> Iterator[str]:
    for name, (low, high) in _LIMITS.items():
        if isinstance(value := given.get(name), int | float):
            whole = name not in _FRACTIONAL
            if not low <= value <= high or (whole and value != int(value)):
                yield f'"{name}" is {value}. Give a {"whole " * whole}number from {low} to {high}.'


def _unfit_for_model(given: Values) -> Iterator[str]:
    model = given["model"]
    if model_name(model) == PROCEDURAL:
        return
    for name in _SIDES:
        if isinstance(side := given.get(name), int) and side > 0 and side % 8:
            yield f'"{name}" is {side}, but diffusion models need a multiple of 8. Use {_rounded(side, 8)}.'
    if is_comfyui(model) or model_name(model).startswith("comfyui:"):
        for name in ("lora", "dtype"):
            if given.get(name):
                yield f'"{name}" does not apply to a ComfyUI workflow. Set it in the workflow\'s own nodes.'
    elif "scheduler" in given and not scheduler_named(scheduler := str(given["scheduler"])):
        hint = suggestion(scheduler, SCHEDULERS) or f" Choose one of: {', '.join(SCHEDULERS)}."
        yield f'There is no scheduler "{scheduler}".{hint}'


def _ratio(text: str) -> float | None:
    try:
        across, down = map(float, text.split(":"))
        ratio = across / down
    except (ValueError, ZeroDivisionError):
        return None
    return ratio if 1 / 16 <= ratio <= 16 else None


def _rounded(side: float, multiple: int) -> int:
    return max(1, round(side / multiple)) * multiple


def size_of(
    width: int | None, height: int | None, aspect_ratio: str, resolution: str, usual: tuple[int, int], multiple: int
) -> tuple[int, int]:
    """Sides that are given stand. The others follow the ratio and resolution, or else the usual size."""
    ratio = _ratio(aspect_ratio) or usual[0] / usual[1]
    across: float
    down: float
    if width or height:
        across, down = (width, width / ratio) if width else ((height or 0) * ratio, height or 0)
    else:
        short = _SHORT_EDGES.get(resolution.upper())
        down = short / min(ratio, 1) if short else math.sqrt(usual[0] * usual[1] / ratio)
        across = down * ratio
    return width or _rounded(across, multiple), height or _rounded(down, multiple)
