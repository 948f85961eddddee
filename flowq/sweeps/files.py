"""The files that a sweep names, read with a clear error and saved so that they mean the same from any folder."""

import json
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from flowq.nodes.generation.loading import with_paths
from flowq.nodes.generation.models import read_loras
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sweeps.paths import ANYWHERE, Paths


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


def temporary_file(owner: object, name: str) -> Path:
    """A path to write to, in a folder that goes when `owner` does."""
    folder = tempfile.mkdtemp(prefix="flowq-table-")
    weakref.finalize(owner, shutil.rmtree, folder, ignore_errors=True)
    return Path(folder, name)


def _is_pipe(path: Path) -> bool:
    try:
        return path.is_fifo()
    except OSError:
        return False


def absolute_loras(value: Any, paths: Paths = ANYWHERE) -> list[str]:
    """Several may come as the JSON text of a list, as in a manifest."""
    if isinstance(value, str) and value.startswith('["'):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise FlowqError(f'{value!r:.80} is not a list of LoRAs. Write one as ["FILE:0.8", "FILE"].') from None
    return [f"{paths.weights(lora.name)}:{lora.weight}" for lora in read_loras(value)]


def absolute_loading(inputs: Values, paths: Paths = ANYWHERE) -> Values:
    """With absolute paths in the inputs that name further weights, such as a ControlNet."""
    return inputs | with_paths(inputs, paths.weights)
