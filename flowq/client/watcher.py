"""Follows a job until it stops, passing on its events and writing its images as they are committed."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from flowq.client.folder import ImagesLost, OutputFolder, Warn
from flowq.client.warning import warn
from flowq.farm.interface import Farm
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.events import Event, last_seq
from flowq.protocol.jobs import Job

_COPY_SECONDS = 0.25
_FINISH_ATTEMPTS = 5


class JobWatcher:
    """Keeps a caller and an output folder up to date with one job.

    `follow` passes events to a listener while a thread copies images, so a slow disk delays no event. `finish` then
    writes the manifest and the other lists.
    """

    def __init__(self, farm: Farm, job: Job, folder: OutputFolder | None, after: int) -> None:
        self._farm, self.job, self.folder, self._seq = farm, job, folder, after
        self.warn: Warn = warn
        """Takes what the folder has to say, on the caller's thread."""
        self._pending_warnings: deque[str] = deque()
        self._recent = True
        self._stop_copying = threading.Event()
        try:
            if folder:
                folder.open(farm, job)
        except OSError as error:
            raise self._write_error(error) from None

    def follow(self, listener: Callable[[list[Event]], object]) -> Job:
        """It may be called again after an interruption, and goes on from where it was."""
        self._stop_copying.clear()
        copier = threading.Thread(target=self._copy_in_background, daemon=True)
        copier.start()
        recent, self._recent = self._recent, False
        try:
            for events in self._farm.follow(self.job.id, self._seq, recent=recent):
                self._seq = last_seq(events, self._seq)
                listener(events)
                self._pass_on_warnings()
        finally:
            self._stop_copying.set()
            copier.join()
        self.job = self._farm.job(self.job.id)
        return self.job

    def _pass_on_warnings(self) -> None:
        while self._pending_warnings:
            self.warn([self._pending_warnings.popleft()])

    def _copy_in_background(self) -> None:
        """A full disk or a failing store must not stop the job. What could not be written is tried again."""
        copied = False
        while self.folder and not self._stop_copying.wait(0 if copied else _COPY_SECONDS):
            copied = False
            with suppress(OSError, FlowqError):
                copied = self.folder.copy_images(self._farm, self.job.id, self._pending_warnings.extend)

    def finish(self) -> None:
        """Complete the output folder. A store that fails for a moment is waited for."""
        self._pass_on_warnings()
        for tries_left in reversed(range(_FINISH_ATTEMPTS)):
            try:
                if self.folder:
                    self.folder.finish(self._farm, self.job, self.warn)
                return
            except ImagesLost as error:
                raise FarmUnavailable(str(error)) from None
            except OSError as error:
                if not tries_left:
                    raise self._write_error(error) from None
                time.sleep(1)

    def _write_error(self, error: OSError) -> FarmUnavailable:
        return FarmUnavailable(
            f"The output folder could not be written: {error}. "
            f"The farm keeps the results: mend that, then run `flowq export {self.job.id} --out FOLDER`."
        )
