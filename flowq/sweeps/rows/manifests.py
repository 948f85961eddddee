"""Which ComfyUI workflow draws the lines of a manifest. A line names its file, which may have moved or changed."""

from collections.abc import Iterator, Mapping
from typing import Any

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.models import resolve_model
from flowq.pinning.files import LocalFiles
from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI
from flowq.sweeps.flags.catalog import Catalog
from flowq.sweeps.flags.settings import Flags
from flowq.tables.source import quoted

_CHECKPOINTS = (".safetensors", ".sft", ".ckpt", ".gguf")
"""A diffusers checkpoint is recorded by its whole path, and a ComfyUI server's by its name there."""


def _is_workflow(model: Any) -> bool:
    return engine_of(model).name == COMFYUI


def _hash_of(model: str) -> str:
    from flowq.nodes.generation.comfyui.stored import hash_of

    return hash_of(resolve_model(model, LocalFiles()))


def find_workflow(name: str, hashes: set[str], flags: Flags, catalog: Catalog) -> None:
    """For a manifest's model that is met for the first time. `hashes` are those of its lines so far.

    The workflow of --model takes its place if it is the one that made them, or if the file that they name is gone.
    """
    given = catalog.models[flags.compared[0]] if len(flags.compared) == 1 else None
    if given is None or not _is_workflow(given):
        if _is_workflow(name) and "model" not in flags.swept and (problems := catalog.register({"model": name})):
            raise FlowqError(f"{problems[0][1]} It made this manifest's images: give it as --model comfyui:FILE.")
    elif not _is_workflow(name):
        if name == resolve_model(given, LocalFiles())["id"]:  # flowq 0.1.0 wrote only the checkpoint.
            catalog.models[name] = given
    elif _hash_of(given) in hashes or catalog.register({"model": name}):
        catalog.models[name] = given


def workflow_notes(recorded: Mapping[str, set[str]], catalog: Catalog) -> Iterator[str]:
    for name, hashes in recorded.items():
        if name in catalog.models and _is_workflow(model := catalog.models[name]):
            if hashes - {"", _hash_of(model)}:
                yield f"{model} is not the workflow that made the lines of {quoted(name)}, so its images may differ."
            if "" in hashes:
                yield (
                    f"flowq 0.1.0 drew lines of {quoted(name)}, which have only their final size. If the workflow "
                    "upscales, give --ignore-column width --ignore-column height, and the first size as --size."
                )
        elif name in catalog.models and name.endswith(_CHECKPOINTS) and not name.startswith("/"):
            yield f"If a ComfyUI workflow drew the lines of {quoted(name)}, give it as --model comfyui:FILE."
