"""The methods of a job's handle that run part of it again, and that save a selection as a zip file."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from flowq.client.warning import warn
from flowq.farm.remote import RemoteFarm
from flowq.output.layouts import read_layouts
from flowq.protocol.reruns import USUAL_EXAMPLES, FailedItem, FailureGroup, RedoneJob
from flowq.protocol.review import ImageFilter, Where


def _ids(groups: Iterable[str | FailureGroup]) -> list[str]:
    return [group if isinstance(group, str) else group["id"] for group in groups]


class Rerunning:
    """The part of `JobHandle` that runs some of a stopped job again."""

    _farm: RemoteFarm
    id: str

    def redo(self, *, notify: str | None = None) -> RedoneJob:
        """Start a run that [draws the rejected images again](redo.md) with new seeds, under the same names.

        The job must have ended or be paused. This returns at once, so `wait` for the job. `notify` is an address to
        [notify](notifications.md) when it stops.
        """
        warn((job := self._farm.reruns.redo(self.id, notify)).warnings)
        return job

    def failure_groups(self, examples: int = USUAL_EXAMPLES) -> list[FailureGroup]:
        """Return the latest run's failures by cause, the largest group first, each with a few `examples`."""
        return self._farm.reruns.failure_groups(self.id, examples)

    def failures_in(self, group: str | FailureGroup) -> Iterator[FailedItem]:
        """Yield all the failed items of one group, in key order. Give the group or its id."""
        return self._farm.reruns.failures_in(self.id, *_ids([group]))

    def retry(self, *groups: str | FailureGroup, notify: str | None = None) -> None:
        """Start a run for the failed items of those groups only. This returns at once."""
        warn(self._farm.reruns.retry(self.id, _ids(groups), notify).warnings)

    def archive(
        self,
        file: str | os.PathLike[str],
        *,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
        layout: str | Sequence[str] = (),
    ) -> Path:
        """Save the images that the job has now, with their manifests, as a zip file.

        `search`, `where` and `mark` select images as in `images`. `layout` takes the values of `--layout`.
        """
        from flowq.client.archiving import save_archive

        only, layouts = (
            ImageFilter.of(search, where, mark),
            read_layouts([layout] if isinstance(layout, str) else layout),
        )
        warn(save_archive(self._farm, self._farm.job(self.id), Path(file), only, layouts).notes)
        return Path(file)
