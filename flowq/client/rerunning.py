"""The methods of a job's handle that run part of it again, and that save a selection as a zip file."""

import asyncio
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from flowq.client.warning import warn
from flowq.farm.remote import RemoteFarm
from flowq.output.layouts import read_layouts
from flowq.protocol.reruns import USUAL_EXAMPLES, FailedItem, FailureGroup, RedoneJob
from flowq.protocol.review import ImageFilter, Where

if TYPE_CHECKING:
    from flowq.client.handles import JobHandle


def _ids(groups: Iterable[str | FailureGroup]) -> list[str]:
    return [group if isinstance(group, str) else group["id"] for group in groups]


def _save(farm: RemoteFarm, job_id: str, file: Path, only: ImageFilter, layout: str | Sequence[str]) -> list[str]:
    """Returns warnings, which only the caller's own thread can point at its line."""
    from flowq.client.archiving import save_archive

    layouts = read_layouts([layout] if isinstance(layout, str) else layout)
    return save_archive(farm, farm.job(job_id), file, only, layouts).notes


class Rerunning:
    _farm: RemoteFarm
    id: str

    def redo(self, *, notify: str | None = None) -> RedoneJob:
        """Start a run that draws the rejected images again with new seeds. It returns at once: `wait` for the job."""
        warn((job := self._farm.reruns.redo(self.id, notify)).warnings)
        return job

    def failure_groups(self, examples: int = USUAL_EXAMPLES) -> list[FailureGroup]:
        """Its failures by cause, the largest group first, each with that many of its items."""
        return self._farm.reruns.failure_groups(self.id, examples)

    def failures_in(self, group: str | FailureGroup) -> Iterator[FailedItem]:
        """All of one group's items, in key order."""
        return self._farm.reruns.failures_in(self.id, *_ids([group]))

    def retry(self, *groups: str | FailureGroup, notify: str | None = None) -> None:
        """Start a run for the failed items of those groups. The other failures stay as they are."""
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
        """Save the images that it has now and that pass the filter, with their manifests, as a zip file."""
        warn(_save(self._farm, self.id, Path(file), ImageFilter.of(search, where, mark), layout))
        return Path(file)


class AsyncRerunning:
    _handle: "JobHandle"
    id: str

    async def redo(self, *, notify: str | None = None) -> RedoneJob:
        warn((job := await asyncio.to_thread(self._handle._farm.reruns.redo, self.id, notify)).warnings)
        return job

    async def failure_groups(self, examples: int = USUAL_EXAMPLES) -> list[FailureGroup]:
        return await asyncio.to_thread(self._handle.failure_groups, examples)

    async def failures_in(self, group: str | FailureGroup) -> list[FailedItem]:
        return await asyncio.to_thread(list, self._handle.failures_in(group))

    async def retry(self, *groups: str | FailureGroup, notify: str | None = None) -> None:
        warn((await asyncio.to_thread(self._handle._farm.reruns.retry, self.id, _ids(groups), notify)).warnings)

    async def archive(
        self,
        file: str | os.PathLike[str],
        *,
        search: str | None = None,
        where: Where = None,
        mark: str | Iterable[str] | None = None,
        layout: str | Sequence[str] = (),
    ) -> Path:
        only = ImageFilter.of(search, where, mark)
        warn(await asyncio.to_thread(_save, self._handle._farm, self.id, Path(file), only, layout))
        return Path(file)
