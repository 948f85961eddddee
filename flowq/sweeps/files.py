"""The files that a sweep names, read with a clear error and saved so that they mean the same from any folder."""

import difflib
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, BinaryIO

from flowq.nodes.generation.comfyui import read_workflow
from flowq.nodes.generation.loading import with_paths
from flowq.nodes.generation.metadata import read_record
from flowq.nodes.generation.models import read_loras
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.models import COMFYUI, PROCEDURAL
from flowq.protocol.values import Values

_RECORD_TYPES: dict[str, type | tuple[type, ...]] = {
    "model": (str, dict),
    "seed": int,
    "width": int,
    "height": int,
    "num_inference_steps": int,
    "guidance_scale": (int, float),
    "lora": (str, list),
    "compile": bool,
    "components": dict,
}


def opener(path: Path, what: str) -> Callable[[], BinaryIO]:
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


@contextmanager
def on_disk(table: Path | None) -> Iterator[Path | None]:
    """The table itself, or a temporary copy of one that can be read only once."""
    standard = str(table) in ("-", "/dev/stdin")
    if table is None or not (standard or _is_pipe(table)):
        yield table
        return
    if standard and (sys.stdin is None or sys.stdin.isatty()):
        raise FlowqError("Nothing is piped in. Pipe prompts to `flowq generate -`, or name a file.")
    with tempfile.TemporaryDirectory(prefix="flowq-table-") as folder:
        copy = Path(folder, f"stdin{table.suffix}")
        with nullcontext(sys.stdin.buffer) if standard else table.open("rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def _is_pipe(path: Path) -> bool:
    try:
        return path.is_fifo()
    except OSError:
        return False


def _neighbours(path: Path) -> list[str]:
    try:
        return difflib.get_close_matches(path.name, [entry.name for entry in path.parent.iterdir()], n=1, cutoff=0.75)
    except OSError:
        return []


def _absolute(name: str) -> str:
    """Any other name is a hub id, or a path that only the workers have."""
    try:
        path = Path(name).expanduser()
        exists = bool(name) and path.exists()
    except (OSError, RuntimeError):
        return name
    if not exists and name.startswith(("./", "../")):
        raise FlowqError(f"{name} does not exist. Check the path.")
    return str(path.absolute()) if exists else name


def absolute_model(name: str) -> str:
    if name.startswith(f"{COMFYUI}:"):
        path = Path(name.partition(":")[2]).expanduser()
        opener(path, "ComfyUI workflow")
        read_workflow(path)
        return f"{COMFYUI}:{path.absolute()}"
    anchored = name if name == PROCEDURAL else _absolute(name)
    if anchored == name != PROCEDURAL and "/" not in name and (hint := suggestion(name, [PROCEDURAL])):
        raise FlowqError(f'There is no model "{name}" here.{hint}')
    return anchored


def absolute_loras(value: Any) -> list[str]:
    return [f"{_absolute(lora.name)}:{lora.weight}" for lora in read_loras(value)]


def absolute_loading(inputs: Values) -> Values:
    return inputs | with_paths(inputs, _absolute)


def record_of(image: Path) -> Values:
    """The inputs that made an image."""
    with opener(image, "image")() as file:
        try:
            record = read_record(file.read())
        except FlowqError as error:
            raise FlowqError(f"{image} cannot be made again. {error}") from None
    if not {"prompt", "model"} <= record.keys() or not all(
        isinstance(value, _RECORD_TYPES.get(name, str)) for name, value in record.items()
    ):
        raise FlowqError(f"{image} cannot be made again. Its record is damaged. Give the file as flowq wrote it.")
    return record
