"""A generator's `model` and `lora` inputs, from what a user writes to what a worker can load."""

import math
from contextlib import suppress
from typing import Any

from flowq.nodes.generation.engines import engine_of, weights_of
from flowq.nodes.generation.loading import load_options, with_paths
from flowq.nodes.generation.paths import LOCAL, located, stamp_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI, PROCEDURAL, model_name
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import Lora
from flowq.sdk.interfaces import Files

_OWN_PROVIDERS = ("", "empty", LOCAL, "huggingface", "diffusers", PROCEDURAL)
_REMEDY = "Choose one with --model: procedural, comfyui:WORKFLOW.json, or a diffusers folder, checkpoint or hub id."


def model_fault(value: object) -> str | None:
    """Why a farm cannot run this model, if it cannot: none is chosen, or it is a hosted provider's."""
    if not isinstance(value, str | dict) or not (name := model_name(value)).strip():
        return f"No model is chosen. {_REMEDY}"
    if (
        isinstance(value, dict)
        and (provider := value.get("provider") or "") not in _OWN_PROVIDERS
        and provider != engine_of(value).name
    ):
        return f'The model "{name}" is hosted by {provider}, and flowq runs models on its own workers. {_REMEDY}'
    return None


def resolve_model(value: Any, files: Files) -> Any:
    """The model in a form that means the same on every host, of which `model_name` still gives the name."""
    if isinstance(value, str) and respelled(value) != value and not located(value, files):
        value = respelled(value)
    return value if model_fault(value) else engine_of(value).resolve(value, files)


def respelled(name: str) -> str:
    """With a built-in engine's name in lower case. Otherwise it would be taken for a hub id, and wait for a GPU."""
    engine, colon, rest = name.strip().partition(":")
    return f"{engine.lower()}{colon}{rest}" if f"{engine.lower()}{colon}" in (PROCEDURAL, f"{COMFYUI}:") else name


def portable_model(value: Any) -> Any:
    """The model without what holds only on one machine at one time."""
    return value["id"] if isinstance(value, dict) and "stamp" in value else value


def read_loras(value: object) -> tuple[Lora, ...]:
    """From `NAME`, `NAME:WEIGHT`, what `resolve_lora` gave, or a list of these."""
    return tuple(_lora(entry) for entry in (value if isinstance(value, list) else [value]) if entry)


def resolve_lora(value: Any, files: Files) -> Any:
    """As `resolve_model`, for the `lora` input."""
    resolved = []
    for lora in read_loras(value):
        found = located(lora.name, files)
        stamp = stamp_of(found) if found else lora.stamp
        resolved.append({"id": str(found or lora.name), "weight": lora.weight, "stamp": stamp})
    return resolved or value


def resolve_others(inputs: Values, files: Files) -> Values:
    """The inputs that name a component or a ControlNet, with each path that exists here made absolute."""
    return with_paths(inputs, lambda name: str(located(name, files) or name) if name.strip() else name)


def weights_named(inputs: Values) -> tuple[str, ...]:
    """The paths and hub ids from which a generator with these inputs is loaded: its model's, then any others."""
    if (model := weights_of(inputs.get("model"))) is None:
        return ()
    names = [model, *load_options(inputs).replacements.values()]
    with suppress(FlowqError, OverflowError):  # The node will say what is wrong with it.
        names += [lora.name for lora in read_loras(inputs.get("lora"))]
    return tuple(dict.fromkeys(names))


def without_stamps(inputs: Values) -> Values:
    """A generator's inputs without what depends on the submitter's copy of the weights. Itself, if nothing does."""
    model, loras = inputs.get("model"), inputs.get("lora")
    if isinstance(model, dict) and model.keys() == {"provider", "id", "stamp"}:
        inputs = inputs | {"model": portable_model(model)}
    if isinstance(loras, list) and any(isinstance(lora, dict) and lora.get("stamp") for lora in loras):
        inputs = inputs | {"lora": [lora | {"stamp": ""} if isinstance(lora, dict) else lora for lora in loras]}
    return inputs


def _lora(entry: object) -> Lora:
    if isinstance(entry, dict) and isinstance(weight := entry.get("weight", 1.0), int | float):
        lora = Lora(model_name(entry), float(weight), str(entry.get("stamp", "")))
    elif isinstance(entry, str):
        name, _, ending = entry.rpartition(":")
        try:
            lora = Lora(name, float(ending)) if name else Lora(entry)
        except ValueError:
            lora = Lora(entry)
    else:
        lora = Lora("")
    if not lora.name or not math.isfinite(lora.weight):
        raise FlowqError(
            f'"lora" is {entry!r:.80}. Write a file or hub id, with a weight if you like: ink.safetensors:0.8'
        )
    return lora
