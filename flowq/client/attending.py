"""Stays with a job until it stops, passing on its events and writing its images as they are committed."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from flowq.client.folder import OutputFolder
from flowq.client.submitting import Prepared
from flowq.farm.interface import Farm
from flowq.protocol.errors import FarmUnavailable, FlowqError, NotFound
from flowq.protocol.events import Event
from flowq.protocol.jobs import Job

_COPY_SECONDS = 0.25
_LAST_TRIES = 5


class Attendant:
    def __init__(self, farm: Farm, job: Job, folder: OutputFolder | None, after: int) -> None:
        self._farm, self.job, self.folder, self._seq = farm, job, folder, after
        self._recent = True
        self._leaving = threading.Event()
        try:
            if folder:
                folder.open(farm, job)
        except OSError as error:
            raise self._unwritten(error) from None

    @classmethod
    def after_sending(cls, farm: Farm, prepared: Prepared) -> Self:
        """It hears the events of this run, and not those of earlier ones."""
        try:
            after = farm.job(prepared.submission.job_id).last_seq
        except NotFound:
            after = 0
        return cls(farm, prepared.send(farm), prepared.folder, after)

    def follow(self, listener: Callable[[list[Event]], object]) -> Job:
        """It may be called again after an interruption, and goes on from where it was."""
        self._leaving.clear()
        copier = threading.Thread(target=self._copy_meanwhile, daemon=True)
        copier.start()
        recent, self._recent = self._recent, False
        try:
            for events in self._farm.follow(self.job.id, self._seq, recent=recent):
                self._seq = max([self._seq, *(event.get("job_seq", 0) for event in events)])
                listener(events)
        finally:
            self._leaving.set()
            copier.join()
        self.job = self._farm.job(self.job.id)
        return self.job

    def _copy_meanwhile(self) -> None:
        """A full disk or a failing store must not stop the job. What could not be written is tried again."""
        copied = False
        while self.folder and not self._leaving.wait(0 if copied else _COPY_SECONDS):
            copied = False
            with suppress(OSError, FlowqError):
                copied = self.folder.copy_images(self._farm, self.job.id)

    def finish(self) -> None:
        """Complete the output folder. A store that fails for a moment is waited for."""
        for tries_left in reversed(range(_LAST_TRIES)):
            try:
                if self.folder:
                    self.folder.finish(self._farm, self.job)
                return
            except OSError as error:
                if not tries_left:
                    raise self._unwritten(error) from None
                time.sleep(1)

    def _unwritten(self, error: OSError) -> FarmUnavailable:
        return FarmUnavailable(
            f"The output folder could not be written: {error}. "
            f"The farm keeps the results: mend that, then run `flowq export {self.job.id} --out FOLDER`."
        )
