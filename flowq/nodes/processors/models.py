"""The kinds of processor, and what a `model` input means to one. The coordinator asks too, so nothing reads a file."""

from typing import NamedTuple

from flowq.protocol.models import GPU, model_name

LANCZOS, FLOOD_FILL = "lanczos", "flood-fill"
"""The methods that need no weights."""

_OWN_PROVIDERS = ("", "empty", "local", "huggingface")


class Kind(NamedTuple):
    """One job that processors do."""

    name: str
    """Of the parameter that gives such nodes a model, and of the manifest's field that says which one ran."""
    noun: str
    suffixes: tuple[str, ...]
    """Of its files. With none, a model is a folder."""
    example: str
    method: str = ""
    """The one that it has without weights."""

    @property
    def remedy(self) -> str:
        return f"Name one with --param {self.name}={self.example}"


UPSCALER = Kind("upscaler", "upscaler", (".safetensors", ".pth", ".pt", ".ckpt"), "RealESRGAN_x4plus.pth", LANCZOS)
BACKGROUND_REMOVER = Kind("background_remover", "background remover", (".onnx",), "u2net.onnx", FLOOD_FILL)
DEPTH_ESTIMATOR = Kind("depth_estimator", "depth estimator", (), "depth-anything/Depth-Anything-V2-Small-hf")
KINDS = {kind.name: kind for kind in (UPSCALER, BACKGROUND_REMOVER, DEPTH_ESTIMATOR)}
"""By the name that a descriptor's `processor` holds."""


def name_of(model: object) -> str:
    """A method, a path, or a hub id with any file in it. NodeTool saves a repository and its file apart."""
    if isinstance(model, dict) and model.get("path") and (repository := model.get("repo_id") or model.get("id")):
        return f"{repository}/{model['path']}" if repository != model["path"] else str(repository)
    return model_name(model).strip()


def lack_of(kind: Kind, model: object) -> str | None:
    """Why this is no model that a worker could load, as the start of a sentence."""
    if not isinstance(model, str | dict) or not (name := name_of(model)):
        return f"No {kind.noun} is chosen"
    if isinstance(model, dict) and (provider := model.get("provider") or "") not in _OWN_PROVIDERS:
        return f'The {kind.noun} "{name:.200}" is hosted by {provider}, and flowq runs models on its own workers'
    return None


def weights_for(kind: Kind, model: object) -> str | None:
    """The path or hub id that a slot would load."""
    return None if lack_of(kind, model) or (name := name_of(model)).lower() == kind.method else name


def tags_for(kind: Kind, model: object) -> tuple[str, ...]:
    """Those that a slot needs. ONNX Runtime, as it is usually installed, has no use for a card."""
    return (GPU,) if kind is not BACKGROUND_REMOVER and weights_for(kind, model) else ()


def fault_of(kind: Kind, model: object) -> str | None:
    """What is wrong with a model, as far as its name shows."""
    if lack := lack_of(kind, model):
        return f"{lack}. {kind.remedy}."
    name = weights_for(kind, model)
    if not (name and kind.suffixes) or any(each.endswith(kind.suffixes) for each in (name, name.rpartition("@")[0])):
        return None
    return (
        f'The {kind.noun} "{name:.200}" is not a {" or ".join(kind.suffixes[:2])} file. '
        f'Give a path, or a file on the hub as owner/name/{kind.example}, or "{kind.method}".'
    )
