"""What placement needs to know of a model: its name, and which pool can load it."""

from typing import NamedTuple

PROCEDURAL = "procedural"
COMFYUI = "comfyui"
GPU = "gpu"


class Fingerprint(NamedTuple):
    """What identifies the weights of a model or a LoRA, by the word of a slot that has them."""

    digest: str
    """The same for every copy of them."""
    changed: float
    """When that slot's copy last changed, in seconds since 1970."""


def model_name(value: object) -> str:
    """The name under which a slot holds the model. `value` is a name, or a dict that describes a model."""
    if isinstance(value, dict):
        return str(next((value[field] for field in ("id", "repo_id", "path", "name") if value.get(field)), ""))
    return "" if value is None else str(value)


def engine_tags(value: object) -> tuple[str, ...]:
    """The tags that a slot needs in order to run one of the built-in generators with this model."""
    if isinstance(value, dict) and value.get("provider") == COMFYUI:
        return (COMFYUI,)
    return () if model_name(value) == PROCEDURAL else (GPU,)
