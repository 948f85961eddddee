"""The farm in FLOWQ_HOME. Reading it needs no process; running or stopping a job starts or joins one."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowq.bus.connection import Bus
from flowq.embedded.attachment import Attachment, EmbeddedOptions
from flowq.embedded.home import FarmInfo, farm_file, farm_name, is_running, last_error
from flowq.farm.direct import DirectFarm
from flowq.farm.interface import Submission
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import Conflict, FarmUnavailable, FlowqError, NotFound
from flowq.protocol.events import Event
from flowq.protocol.jobs import ACTIVE, AcceptedJob, Job, Request
from flowq.protocol.models import LLM
from flowq.sdk.registry import added_definitions
from flowq.sdk.sources import Source
from flowq.settings import Settings
from flowq.store import jobs
from flowq.store.rows import Pinned

if TYPE_CHECKING:
    from flowq.store.reruns import Rerun

_RESTARTS = 3
_STABLE_SECONDS = 60


class EmbeddedFarm(DirectFarm):
    """A DirectFarm that also makes sure of a running farm process whenever a job needs one."""

    def __init__(
        self, settings: Settings, options: EmbeddedOptions, attachment: Attachment | None = None, detach: bool = False
    ) -> None:
        super().__init__(settings)
        self.owner, self._options, self.attachment, self._detach = farm_name(settings), options, attachment, detach
        self._info: FarmInfo | None = None

    def bus(self) -> Bus | None:
        info = self.attachment.info if self.attachment else FarmInfo.read(self.settings)
        if self.settings.redis_url is None and info != self._info:
            self._info, self._bus = info, Bus(info.redis_url, self.settings.namespace) if info else None
        return self._bus

    def obstacle(self) -> str | None:
        """After a crash or a reboot, jobs are still active, and the private Valkey is not what the user must mend."""
        obstacle = super().obstacle()
        if obstacle and not (self.attachment or self.settings.redis_url or is_running(self.settings)):
            return "the embedded farm, which is not running. `flowq resume` starts it and goes on with the job."
        return obstacle

    @property
    def exists(self) -> bool:
        database = self.settings.database
        return not isinstance(database, Path) or database.exists()

    def descriptors(self) -> Mapping[str, Descriptor]:
        """Only a farm that is running has nodes beyond this command's own."""
        return super().descriptors() if self.exists and self.view() else {}

    def jobs(self, limit: int = 50, before: str | None = None) -> list[Job]:
        return super().jobs(limit, before) if self.exists else []

    def job(self, job_id: str) -> Job:
        if not self.exists:
            raise NotFound(
                f'There is no job "{job_id:.100}", nor any farm in {self.settings.home}. '
                "Go to the folder where it was started, or set FLOWQ_HOME."
            )
        return super().job(job_id)

    def attach(self) -> Attachment:
        self.attachment = self.attachment or Attachment(self.settings, self._options)
        return self.attachment

    def _hold(self, job_id: str, types: Mapping[str, Any], again: bool) -> None:
        """Check that the farm can run these node types, and tell it that this command wants the job."""
        attachment = self.attach()
        info = attachment.info
        self._refuse_old_code(info, types)
        self._require_language_server(attachment, types)
        lacking = [d.type for d in added_definitions() if d.type in types and d.type not in info.nodes]
        lacking += [f"the tag {tag}" for tag in self._options.tags if tag not in info.tags]
        if lacking:
            raise FlowqError(
                f"A farm is already running in {self.settings.home}, and it was started without {', '.join(lacking)}. "
                "Let it finish, or set FLOWQ_HOME to another folder."
            )
        answer = attachment.send(hold=job_id)
        with suppress(NotFound, Conflict):
            row = self.ask(jobs.find, job_id)
            # Its command was killed. Ending that run lets this one retry the failed items, with its own options.
            if again and row.status in ACTIVE and row.owner == self.owner and answer and not answer["wanted"]:
                super().stop(job_id, "interrupt")

    def _require_language_server(self, attachment: Attachment, types: Mapping[str, Descriptor]) -> None:
        """At once, and not when the job has come to such a node. With a shared Redis, another worker may have one."""
        if attachment.info.llm is None and self.settings.redis_url is None:
            for name, descriptor in types.items():
                if LLM in descriptor.tags:
                    from flowq.embedded.language import no_server

                    raise no_server(name, self.settings.home if attachment.joined else None)

    def _refuse_old_code(self, info: FarmInfo, types: Mapping[str, Any]) -> None:
        """A farm runs its packs as they were when it started. This command need not have loaded them."""
        own = {each.type: each.descriptor for each in added_definitions() if each.type in types}
        edited = {name for name, each in own.items() if info.nodes.get(name, each.signature) != each.signature}
        for name in types.keys() & info.sources.keys():
            file, function, digest = info.sources[name]
            if own[name].source not in ("", digest) if name in own else Source(file, function, digest).is_edited:
                edited.add(name)
        if edited:
            raise FlowqError(
                f"A farm is already running in {self.settings.home}, and {', '.join(sorted(edited))} has been edited "
                "since it started. Restart `flowq up`, or let its jobs finish or pause them, and try again."
            )

    def _check_stream_nodes(self, used: Mapping[str, Descriptor]) -> None:
        """`_hold` has already checked this against the farm's info file, before its coordinator was up."""

    def _detach_if_asked(self, job: AcceptedJob) -> AcceptedJob:
        if self._detach:
            self.attach().send(detach=job.id)
        return job

    def submit(self, submission: Submission, *, again: bool = False, update: bool = False) -> AcceptedJob:
        self._hold(submission.job_id, submission.descriptors, again or update)
        return self._detach_if_asked(super().submit(submission, again=again, update=update))

    def resume(self, job_id: str, options: Mapping[str, Any] | None = None) -> AcceptedJob:
        types = self.ask(jobs.pinned, self.serial(self.job(job_id).id)).descriptors
        self._hold(job_id, types, again=True)
        return self._detach_if_asked(super().resume(job_id, options))

    def rerun(self, stopped: Job, pinned: Pinned, rerun: "Rerun") -> AcceptedJob:
        self._hold(stopped.id, pinned.descriptors, again=False)
        return self._detach_if_asked(super().rerun(stopped, pinned, rerun))

    def stop(self, job_id: str, request: Request) -> Job:
        job = self.job(job_id)
        if job.status in ACTIVE or (job.notify and (job.status, request) == ("paused", "cancel")):
            self.attach()
        return super().stop(job_id, request)

    def follow(self, job_id: str, after: int = 0, *, recent: bool = False) -> Iterator[list[Event]]:
        deaths: list[float] = []
        for events in super().follow(job_id, after, recent=recent):
            yield events
            if not events and self.attachment and not self.attachment.is_alive():
                deaths = [*(death for death in deaths if time.monotonic() - death < _STABLE_SECONDS), time.monotonic()]
                self._restart_farm(job_id, len(deaths))

    def _restart_farm(self, job_id: str, deaths: int) -> None:
        """Its user may be asleep. The new coordinator takes the job over where it was."""
        assert self.attachment
        self.attachment.close()
        self.attachment = None
        if deaths > _RESTARTS:
            raise FarmUnavailable(
                f"The embedded farm keeps dying. {last_error(self.settings)}\n"
                f"See {farm_file(self.settings, '.log')}, then `flowq resume {job_id}`."
            )
        if self.job(job_id).status in ACTIVE:
            self.attach().send(hold=job_id)

    def close(self) -> None:
        super().close()
        if self.attachment:
            self.attachment.close()
            self.attachment = None
