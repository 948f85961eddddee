"""The lines of a job's outputs.jsonl, failures.jsonl and manifest.jsonl. The API lists the first two as they are."""

from typing import Any, NotRequired

from flowq.protocol.events import Position
from flowq.protocol.values import Values


class ResultLine(Position):
    name: str
    value: Any


class FailureLine(Position):
    node: str
    inputs: Values
    error: str
    attempts: int
    worker: NotRequired[str]
    traceback: NotRequired[str]


class ManifestLine(Position):
    """The image's metadata follows these fields, under whatever names they leave free."""

    file: str
    """Relative to the output folder."""
    node: str
    index: int | None
    sha256: str
    worker: str | None
    result: NotRequired[str | None]
    width: NotRequired[int | None]
    height: NotRequired[int | None]
    position: NotRequired[int]
    """Among the outputs of its item. The first has none."""
    seconds: NotRequired[float | None]
    """In the node, unless the image's metadata has a value of that name."""
    columns: NotRequired[Values]
    """The cells of its table's row."""
    mark: NotRequired[str | None]
