"""What placement needs to know of a model: its name, and which pool can load it."""

PROCEDURAL = "procedural"
COMFYUI = "comfyui"
GPU = "gpu"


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
