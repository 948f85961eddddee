"""Writes a sweep's workflow to a file that can be run later, from anywhere."""

import shutil
from collections.abc import Iterator
from pathlib import Path

from flowq.protocol.errors import FlowqError
from flowq.protocol.models import COMFYUI
from flowq.sweeps.building import build, is_inline
from flowq.sweeps.sweep import Sweep


def save(sweep: Sweep, path: Path) -> None:
    options, table = sweep.options, sweep.source.path
    try:
        for source in (options.table, options.styles, *options.remade, *_comfyui_files(sweep)):
            if source and path.exists() and path.samefile(source):
                raise FlowqError(f"--save-workflow would overwrite {source}. Give the workflow another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if sweep.source.is_temporary and not is_inline(sweep):
            table = Path(shutil.copyfile(table, f"{path}.table"))
        build(sweep, table).save(path)
    except OSError as error:
        raise FlowqError(f"The workflow cannot be saved as {path}: {error.strerror}. Choose another path.") from None


def _comfyui_files(sweep: Sweep) -> Iterator[Path]:
    """A model that comes from an image's record has no file."""
    for model in sweep.catalog.models.values():
        if isinstance(model, str) and model.startswith(prefix := f"{COMFYUI}:"):
            from flowq.nodes.generation.comfyui.files import split_outputs

            yield Path(split_outputs(model.removeprefix(prefix))[0])
