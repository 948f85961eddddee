"""A generator's inputs that decide how its model is loaded."""

from collections.abc import Callable, Collection, Iterator

from flowq.protocol.values import Values
from flowq.sdk.engines.interface import LoadOptions

OFFLOADS = ("auto", "none", "model", "group")
QUANTIZERS = ("int8", "float8", "nf4")

LOAD_INPUTS: Values = {"offload": "auto", "quantize": "", "compile": False, "components": None, "controlnet": ""}
"""Beside `dtype`, each with the value at which it asks for nothing."""

_NAMES = frozenset({"dtype", *LOAD_INPUTS})
_USUAL = LoadOptions()


def load_options(inputs: Values) -> LoadOptions:
    """It never raises: the coordinator asks before anything has checked what came over an edge."""
    if _NAMES.isdisjoint(inputs):
        return _USUAL
    components = inputs.get("components")
    return LoadOptions(
        dtype=str(inputs.get("dtype") or "").lower(),
        offload=str(inputs.get("offload") or "auto").lower(),
        quantize=str(inputs.get("quantize") or "").lower(),
        compile=bool(inputs.get("compile")),
        components=tuple(sorted((str(n), str(m)) for n, m in components.items()))
        if isinstance(components, dict)
        else (),
        controlnet=str(inputs.get("controlnet") or ""),
    )


def loaded_as(model: str, options: LoadOptions) -> str:
    """The name by which placement knows a model that is loaded in this way, which another way cannot stand in for."""
    if options == _USUAL:
        return model
    words = [options.dtype, options.quantize, "compiled" * options.compile]
    words += [f"offload={options.offload}"] * (options.offload != "auto")
    words += [f"{name}={weights}" for name, weights in options.replacements.items()]
    return f"{model} ({' '.join(filter(None, words))})"


def recorded(options: LoadOptions) -> Values:
    """Those that change pixels. Offloading moves weights, and computes the same."""
    values = {name: getattr(options, name) for name in ("quantize", "compile", "controlnet")}
    return {name: value for name, value in (values | {"components": dict(options.components)}).items() if value}


def with_paths(inputs: Values, find: Callable[[str], str]) -> Values:
    """Those of the inputs that name further weights, with each name as `find` gives it."""
    found: Values = {}
    if isinstance(components := inputs.get("components"), dict):
        found["components"] = {part: find(name) if isinstance(name, str) else name for part, name in components.items()}
    if isinstance(controlnet := inputs.get("controlnet"), str) and controlnet:
        found["controlnet"] = find(controlnet)
    return found


def load_problems(given: Values, takes: Collection[str]) -> Iterator[str]:
    """`takes` are the inputs that the model's engine takes."""
    for name, choices in (("offload", OFFLOADS), ("quantize", QUANTIZERS)):
        if name in given and str(given[name]).lower() not in choices:
            yield f'"{name}" is {given[name]!r:.40}. Choose one of: {", ".join(choices)}.'
    components = given.get("components", {})
    if not isinstance(components, dict) or not all(
        str(name).isidentifier() and isinstance(model, str) and model.strip() for name, model in components.items()
    ):
        yield f'"components" is {components!r:.80}. Give a file, folder or hub id for each name, such as vae.'
    elif "controlnet" in components:
        yield 'A ControlNet is not one of the "components". Give it as "controlnet".'
    for name, usual in LOAD_INPUTS.items():
        if name not in takes and given.get(name) and given[name] != usual:
            yield f'"{name}" applies only to a diffusers model. Leave it out.'
