"""Writes a sweep's workflow to a file that can be run later, from anywhere."""

import shutil
from pathlib import Path

from flowq.protocol.errors import FlowqError
from flowq.sweeps.building import build, is_inline
from flowq.sweeps.sweep import Sweep


def save(sweep: Sweep, path: Path) -> None:
    options, table = sweep.options, sweep.source.path
    try:
        for source in (options.table, options.styles, *options.remade):
            if source and path.exists() and path.samefile(source):
                raise FlowqError(f"--save-workflow would overwrite {source}. Give the workflow another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if sweep.source.is_temporary and not is_inline(sweep):
            table = Path(shutil.copyfile(table, f"{path}.table"))
        build(sweep, table).save(path)
    except OSError as error:
        raise FlowqError(f"The workflow cannot be saved as {path}: {error.strerror}. Choose another path.") from None
