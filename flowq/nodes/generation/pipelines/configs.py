"""The small files that say what a diffusers model is, read without loading it and without asking the hub."""

import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from flowq.protocol.values import Values

_HUB = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(/\w[^@]*)?(?:@(\w[\w./+-]*))?")
_LARGEST = 16 << 20
"""Bytes, of a configuration or of a checkpoint's list of tensors."""
_CHECKPOINTS = {
    "double_blocks.": "FluxPipeline",
    "joint_blocks.": "StableDiffusion3Pipeline",
    "conditioner.embedders.1.": "StableDiffusionXLPipeline",
    "model.diffusion_model.input_blocks.": "StableDiffusionPipeline",
}
"""By a part of a tensor's name that only that family has, of those that follow it."""


@dataclass(frozen=True, slots=True)
class Configs:
    """A model's configurations. One that is not known is empty."""

    name: str
    """Its path or hub id."""
    pipeline: str
    """The name of its own class."""
    index: Values = field(default_factory=dict)
    denoiser: Values = field(default_factory=dict)
    """Its UNet's or its transformer's."""
    vae: Values = field(default_factory=dict)
    scheduler: Values = field(default_factory=dict)


def read_configs(name: str, commit: str = "") -> Configs | None:
    """Of an absolute path, or of a hub id in this host's cache. None if they are not here: loading will say why."""
    try:
        if (path := Path(name) if name.startswith("/") else _in_hub_cache(name, commit)) is None:
            return None
        folder = path if path.is_dir() else path.with_suffix("")
        configs = configs_from(name, lambda file: folder / file)
        return configs or (_of_checkpoint(name, path) if path.suffix == ".safetensors" else None)
    except (OSError, ValueError, RecursionError):
        return None


def configs_from(name: str, place: Callable[[str], Path]) -> Configs | None:
    """`place` gives the path of one of the model's files."""

    def read(file: str) -> Values:
        if not (path := place(file)).is_file():
            raise FileNotFoundError(path)
        with path.open("rb") as content:
            return found if isinstance(found := json.loads(content.read(_LARGEST)), dict) else {}

    def of_part(*parts: str, file: str = "config.json") -> Values:
        return next((read(f"{part}/{file}") for part in parts if index.get(part) not in (None, [None, None])), {})

    try:
        index = read("model_index.json")
        if not isinstance(pipeline := index.get("_class_name"), str):
            return None  # It has its own code.
        scheduler = of_part("scheduler", file="scheduler_config.json")
        if isinstance(listed := index.get("scheduler"), list) and listed:
            scheduler["_class_name"] = listed[-1]  # It is the index that decides.
        return Configs(name, pipeline, index, of_part("unet", "transformer"), of_part("vae"), scheduler)
    except FileNotFoundError:
        return None


def _in_hub_cache(name: str, commit: str) -> Path | None:
    if not (found := _HUB.fullmatch(name)) or "/.." in name:
        return None
    environ = os.environ
    home = environ.get("HF_HOME") or f"{environ.get('XDG_CACHE_HOME') or '~/.cache'}/huggingface"
    cache = os.path.expanduser(environ.get("HF_HUB_CACHE") or f"{home}/hub")  # noqa: PTH111 (never raises)
    repository = Path(cache, f"models--{found[1].replace('/', '--')}")
    if not commit:
        reference = repository / "refs" / (found[3] or "main")
        commit = reference.read_text().strip() if reference.is_file() else found[3] or ""
    return repository / "snapshots" / f"{commit}{found[2] or ''}"


def _of_checkpoint(name: str, file: Path) -> Configs | None:
    if not file.is_file():
        return None
    with file.open("rb") as content:
        tensors = content.read(min(int.from_bytes(content.read(8), "little"), _LARGEST)).decode()
    pipeline = next((pipeline for part, pipeline in _CHECKPOINTS.items() if part in tensors), None)
    return Configs(name, pipeline, denoiser={"guidance_embeds": "guidance_in." in tensors}) if pipeline else None
