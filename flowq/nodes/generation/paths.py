"""The files that a model or a LoRA names on the submitter's machine."""

import difflib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.models import model_name
from flowq.sdk.interfaces import Files

LOCAL = "local"
"""The provider of a model that was found here."""

PICKLES = (".ckpt", ".bin", ".pt", ".pth")
WEIGHT_FILES = (".safetensors", ".gguf", *PICKLES)

_STAMPED = (".safetensors", ".bin", ".ckpt", ".pt")


def weights_name(model: object) -> str:
    """The path or hub id of a diffusers model. NodeTool saves a repository and a file in it separately."""
    name, fields = model_name(model), model if isinstance(model, dict) else {}
    return name if fields.get("path") in (None, "", name) else f"{name}/{fields['path']}"


def not_weights(name: str, kind: str) -> str:
    """The error for a file that is given as a model, a LoRA or the like, and is none of `WEIGHT_FILES`."""
    is_workflow = kind == "model" and name.lower().endswith((".json", ".png", ".webp"))
    hint = f" For a ComfyUI workflow, write comfyui:{name}." if is_workflow else ""
    return f'The {kind} "{name}" is not a file of weights. Give a folder or a .safetensors file.{hint}'


def opener(path: Path, what: str) -> Callable[[], BinaryIO]:
    """A function that opens the file. Raises FlowqError now if it cannot be read, and calls it `what`."""
    try:
        path.open("rb").close()
    except FileNotFoundError:
        near = suggestion(path.name, _neighbours(path)) or " Check the path."
        raise FlowqError(f"The {what} {path} does not exist.{near}") from None
    except IsADirectoryError:
        raise FlowqError(f"The {what} {path} is a folder. Give a file.") from None
    except OSError as error:
        raise FlowqError(f"The {what} {path} cannot be read: {error.strerror}. Check the path.") from None
    return lambda: path.open("rb")


def _neighbours(path: Path) -> list[str]:
    try:
        return difflib.get_close_matches(path.name, [entry.name for entry in path.parent.iterdir()], n=1, cutoff=0.75)
    except OSError:
        return []


def absolute(name: str) -> str:
    """A path that exists here, made absolute. Any other name is a hub id, or a path that only the workers have."""
    try:
        path = Path(name).expanduser()
        exists = bool(name) and path.exists()
    except (OSError, RuntimeError):
        return name
    if not exists and name.startswith(("./", "../")):
        raise FlowqError(f"{name} does not exist. Check the path.")
    return str(path.absolute()) if exists else name


def located(name: str, files: Files) -> Path | None:
    """The file or folder of that name among the submitter's, if there is one."""
    try:
        return files.locate(name).absolute()
    except FlowqError:
        # Any other name may be a hub id, or a path that only the workers have.
        if name.startswith(("./", "../")):
            raise
        return None


def stamp_of(path: Path) -> str:
    """A digest of the weights' names, sizes and times. Stored jobs depend on this formula.

    It need not be exact, since slots report a fingerprint of the content.
    """
    inside = [file for pattern in ("*", "*/*") for file in path.glob(pattern)] if path.is_dir() else [path]
    weights = sorted(file for file in inside if file.is_file() and (file == path or file.suffix in _STAMPED))
    facts = [(file.name, (status := file.stat()).st_size, status.st_mtime_ns) for file in weights]
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
