"""A generator's `model` and `lora` inputs, from what a user writes to what a worker can load."""

import hashlib
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from flowq.nodes.generation.comfyui import read_workflow
from flowq.nodes.generation.loading import load_options, with_paths
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI, PROCEDURAL, model_name
from flowq.protocol.roots import weights_of
from flowq.protocol.values import Values
from flowq.sdk.interfaces import Files, Lora

_LOCAL = "local"
_OWN_PROVIDERS = ("", "empty", _LOCAL, "huggingface", "diffusers", PROCEDURAL, COMFYUI)
_WEIGHTS = (".safetensors", ".bin", ".ckpt", ".pt")
_REMEDY = "Choose one with --model: procedural, comfyui:WORKFLOW.json, or a diffusers folder, checkpoint or hub id."


def model_fault(value: object) -> str | None:
    """Why a farm cannot run this model, if it cannot: none is chosen, or it is a hosted provider's."""
    if not isinstance(value, str | dict) or not (name := model_name(value)).strip():
        return f"No model is chosen. {_REMEDY}"
    if isinstance(value, dict) and (provider := value.get("provider") or "") not in _OWN_PROVIDERS:
        return f'The model "{name}" is hosted by {provider}, and flowq runs models on its own workers. {_REMEDY}'
    return None


def is_comfyui(value: object) -> bool:
    return isinstance(value, dict) and value.get("provider") == COMFYUI


def resolve_model(value: Any, files: Files) -> Any:
    """The model in a form that means the same on every host. Resolving it again changes nothing.

    `comfyui:WORKFLOW.json` becomes a dict that holds the graph. A path that exists here becomes a dict with the
    absolute path and a stamp, so that it is another workflow once its weights have been replaced.
    Anything else is left for the worker. `model_name` gives the name of any of these.
    """
    if model_fault(value) or is_comfyui(value) or (name := model_name(value)) == PROCEDURAL:
        return value
    if name.startswith(f"{COMFYUI}:"):
        path = files.locate(name.removeprefix(f"{COMFYUI}:"))
        return {"provider": COMFYUI, **read_workflow(path)}
    if isinstance(value, dict) and value.get("path") not in (None, "", name):
        return value  # A file inside a hub repository.
    found = _local(name, files)
    return {"provider": _LOCAL, "id": str(found), "stamp": _stamp(found)} if found else value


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
        found = _local(lora.name, files)
        stamp = _stamp(found) if found else lora.stamp
        resolved.append({"id": str(found or lora.name), "weight": lora.weight, "stamp": stamp})
    return resolved or value


def resolve_others(inputs: Values, files: Files) -> Values:
    """The inputs that name a component or a ControlNet, with each path that exists here made absolute."""
    return with_paths(inputs, lambda name: str(_local(name, files) or name) if name.strip() else name)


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


def _local(name: str, files: Files) -> Path | None:
    try:
        return files.locate(name).absolute()
    except FlowqError:
        # Any other name may be a hub id, or a path that only the workers have.
        if name.startswith(("./", "../")):
            raise
        return None


def _stamp(path: Path) -> str:
    """Stored jobs depend on this formula. It is slots that vouch for the content, so it need not be exact."""
    inside = [file for pattern in ("*", "*/*") for file in path.glob(pattern)] if path.is_dir() else [path]
    weights = sorted(file for file in inside if file.is_file() and (file == path or file.suffix in _WEIGHTS))
    facts = [(file.name, (status := file.stat()).st_size, status.st_mtime_ns) for file in weights]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
