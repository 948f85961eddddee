"""Running part of a job again: its rejected images with new seeds, or its failures of one cause."""

from collections.abc import Iterator, Sequence
from typing import NotRequired, Protocol, TypedDict

from flowq.protocol.jobs import AcceptedJob
from flowq.protocol.results import FailureLine

USUAL_EXAMPLES = 5


class RedoneJob(AcceptedJob):
    """The answer to a redo."""

    redrawn: int = 0
    """The drawings that get a new seed. Several rejected images may come from one."""
    skipped: int = 0
    """The rejected images that cannot be redone. The warnings say why."""


class InputImage(TypedDict):
    """An image that a failed item was given."""

    input: str
    sha256: str
    format: str | None
    width: int | None
    height: int | None
    name: NotRequired[str]
    """Of the file that it was read from."""


class FailedItem(FailureLine):
    """One item that has failed, as in failures.jsonl, with its input images."""

    images: list[InputImage]
    """The first few among its inputs."""


class FailureGroup(TypedDict):
    """One node's failures whose errors differ only in numbers, paths, ids or the prompt."""

    id: str
    """The same in every run."""
    node: str
    cause: str
    count: int
    items: list[FailedItem]
    """The first few, in key order."""


class Reruns(Protocol):
    """A farm's `reruns`. A job must have stopped, and the failures that are not asked for stay as they are."""

    def redo(self, job_id: str, notify: str | None = None) -> RedoneJob:
        """Start a run that draws the rejected images again with new seeds."""

    def retry(self, job_id: str, groups: Sequence[str], notify: str | None = None) -> AcceptedJob:
        """Start a run for the failures of those groups."""

    def failure_groups(self, job_id: str, examples: int = USUAL_EXAMPLES) -> list[FailureGroup]:
        """Of the latest run, the largest first."""

    def failures_in(self, job_id: str, group: str) -> Iterator[FailedItem]:
        """All of one group's, in key order."""
