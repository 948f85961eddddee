"""The file that says which job an output folder belongs to, and which layouts it has."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from flowq.atomic import replacing
from flowq.client.writing.disk import partial_name

MARKER = ".flowq-job"


class Marker(NamedTuple):
    """The content of a folder's `.flowq-job`. Its field names are stored."""

    id: str
    workflow_id: str
    created_at: str | None = None
    """An update changes a job's `workflow_id` and keeps this. Pruning it and submitting it anew changes this."""
    layouts: tuple[str, ...] | None = None
    """None if none was ever chosen."""
    keeps_marks: bool = False
    """flowq 0.1.0 dropped combining marks from a photo's name, and a folder that it began keeps those names."""
    is_selection: bool = False
    """It was last written with a filter, and so may take another."""

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Raises ValueError if it is damaged."""
        try:
            fields = json.loads((folder / MARKER).read_bytes())
            job = fields["id"], fields["workflow_id"], fields.get("created_at")
            layouts = tuple(map(str, fields["layouts"])) if "layouts" in fields else None
            return cls(*job, layouts, bool(fields.get("keeps_marks")), bool(fields.get("is_selection")))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"its {MARKER} is damaged") from None

    def write(self, folder: Path) -> None:
        # Not a name that a command which holds the folder's lock would clear away.
        with replacing(folder / MARKER, folder / f"{partial_name()}-job") as partial:
            partial.write_text(json.dumps({name: value for name, value in self._asdict().items() if value is not None}))


def require_marker(folder: Path) -> None:
    """What is written to an empty mount point is hidden once the disk is back."""
    if not (folder / MARKER).exists():
        raise OSError(f"{folder} has lost its {MARKER}, as when it is unmounted or deleted")


def after_move(recorded: Path, home: Path, job_id: str) -> Path:
    """Where a job's output folder is now, if it was moved or copied together with the folder that has `home`."""
    project = home.absolute().parent
    for earlier in () if recorded.is_relative_to(project) else reversed(recorded.parents):
        here = project / recorded.relative_to(earlier)
        with suppress(OSError, ValueError, KeyError, TypeError):
            is_the_jobs = json.loads((here / MARKER).read_bytes())["id"] == job_id
            if is_the_jobs and ((earlier / home.name).is_dir() or not (recorded / MARKER).exists()):
                return here
    return recorded
