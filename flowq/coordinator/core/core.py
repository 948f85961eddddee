"""The leader as a state machine: a batch of events and the time go in, and instructions come out."""

import math
from collections.abc import Iterable

from flowq.coordinator.core import invariants
from flowq.coordinator.core.commits import Committer
from flowq.coordinator.core.context import LeaderContext, Leadership
from flowq.coordinator.core.dispatching import subscribers
from flowq.coordinator.core.dispatching.claims import ClaimKeeper
from flowq.coordinator.core.dispatching.dispatch import Dispatcher
from flowq.coordinator.core.events import (
    Committed,
    CoreEvent,
    Established,
    JobLoaded,
    JobsListed,
    RedisDone,
    RedisFailed,
    ReportFetched,
    ReportsRead,
    StopRequested,
    StoreIdentified,
    Surveyed,
    TaskSpilled,
    Withdrawn,
)
from flowq.coordinator.core.instructions import (
    Establish,
    IdentifyStore,
    Instruction,
    ListJobs,
    Publish,
    PublishView,
    ReadReports,
    RemoveChannels,
    SendTasks,
    Survey,
    Trim,
    Withdraw,
)
from flowq.coordinator.core.lifecycle.open_calls import OpenCallAnswers
from flowq.coordinator.core.lifecycle.tasks import TaskTable, Withdrawal
from flowq.coordinator.core.monitoring.timeline import TimelineRecorder
from flowq.coordinator.core.monitoring.view import ViewBuilder
from flowq.coordinator.core.runs.jobs import ActiveJobs
from flowq.coordinator.core.slots.registry import SlotRegistry
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.tasks import DRAINS_CHANGED, START

TICK_SECONDS = 0.05
_RUNS_PER_TICK = 16
_SURVEY_SECONDS = 0.25
_VIEW_SECONDS = 0.5
_LARGE_FARM = 200
"""With more slots than this, the view is built half as often."""
_REDIS_PAUSE = 0.05
_MOST_REPORTS = 256
_REPORT_BYTES = 16 << 20


class Core:
    """Everything that a leader knows and decides, for one term.

    Call `handle` with whatever has happened, and again by `wake_at` if nothing has. It returns at once: all that takes
    time is an instruction, whose answer comes back as an event. The same events at the same times give the same
    instructions, so a simulator can drive it and replay what it finds.
    """

    def __init__(self, leadership: Leadership, now: float, own_nodes: Iterable[Descriptor] = ()) -> None:
        """`own_nodes` are the types of the coordinator's packs, which no slot may ever announce."""
        context = self._context = LeaderContext(leadership, now)
        self._tasks, self._registry, self._committer = TaskTable(), SlotRegistry(context), Committer(context)
        self._jobs = ActiveJobs(context, self._tasks, self._registry)
        self._dispatcher = Dispatcher(context, self._tasks, self._registry, self._jobs)
        self._claims = ClaimKeeper(context, self._tasks, self._registry, self._jobs, self._dispatcher)
        self._views = ViewBuilder(context, self._tasks, self._registry, self._jobs, self._committer)
        self._open_calls = OpenCallAnswers(context, self._tasks)
        self._timeline = TimelineRecorder(context, self._registry)
        self.wake_at = self._tick_at = now
        self._stopping = self._connected = self._rewind = False
        self._drained_at = self._warned_at = -math.inf
        self._read_count = 1
        self._awaiting_commit: dict[str, None] = {}
        """The jobs whose kernels have answers coming."""
        self._timed: dict[str, None] = {}
        """The jobs that are looked at in every tick. The others have news, or wait for their turn."""
        self._turns: list[str] = []
        self._unsealed: dict[str, None] = {}
        """The jobs that may have recorded something since the last commit began."""
        for descriptor in own_nodes:
            context.pending.changes.remember(descriptor)
        self._registry.identify_store()

    def handle(self, events: Iterable[CoreEvent], now: float, wall: float) -> list[Instruction]:
        """`now` is on a monotonic clock, and `wall` in seconds since 1970."""
        context = self._context
        context.now, context.wall = now, wall
        for event in events:
            self._on_event(event)
        if not self._stopping:
            self._advance_jobs()
            self._dispatch()
        # Before the news is asked for, since the shell carries out a turn's first instruction without changing threads.
        self._commit()
        if not self._stopping:
            self._request_news()
        instructions, context.instructions = context.instructions, []
        return instructions

    @property
    def has_stopped(self) -> bool:
        """After `StopRequested`, all that it had is committed and published."""
        return self._stopping and self._committer.is_idle

    def check_invariants(self) -> None:
        """Raises AssertionError if its parts disagree."""
        invariants.check(self._context, self._tasks, self._registry, self._jobs)

    def _on_event(self, event: CoreEvent) -> None:
        context = self._context
        match event:
            case ReportsRead():
                context.answered(ReadReports)
                self._on_reports(event)
            case Committed(retirements):
                if retirements:
                    self._jobs.on_retired(retirements)
                self._committer.on_committed()
                self._dispatcher.on_committed()
                self._open_calls.on_committed()
                context.changed_jobs |= self._awaiting_commit
            case RedisDone(instruction):
                context.answered(type(instruction))
                if isinstance(instruction, RemoveChannels):
                    self._jobs.on_channels_removed(instruction)
            case Surveyed():
                context.answered(Survey)
                self._on_survey(event)
            case JobsListed():
                context.answered(ListJobs)
                if event.drains is not None:
                    self._registry.on_drains(event.drains)
                self._views.listed_at = context.now
                self._jobs.on_listing(event)
            case JobLoaded():
                self._jobs.on_loaded(event)
            case Withdrawn():
                context.answered(Withdraw)
                self._claims.on_withdrawn(event)
            case Established():
                context.answered(Establish)
                self._registry.drains.is_stale |= self._tasks.inherited
                self._claims.on_established(event)
                self._tick_at = context.now
                context.hasten(Survey)
            case StoreIdentified(identity):
                context.answered(IdentifyStore)
                self._registry.on_store_identified(identity)
            case TaskSpilled():
                self._dispatcher.spills.on_spilled(event)
            case ReportFetched():
                self._dispatcher.on_fetched(event)
            case RedisFailed():
                self._on_redis_failure(event)
            case StopRequested():
                self._stopping = True
                self._timeline.sample(self._views.doing(), is_last=True)
            case _:
                self._jobs.on_run_event(event)

    def _on_reports(self, read: ReportsRead) -> None:
        context = self._context
        self._connected = True
        self._drained_at = context.now if read.drained else -math.inf
        # A report can be megabytes, and nothing tells how large the next ones are but the last.
        fitting = _REPORT_BYTES * len(read.reports) // read.bytes if read.bytes else _MOST_REPORTS
        self._read_count = max(min(2 * self._read_count, _MOST_REPORTS, fitting), 1)
        if self._stopping:
            return
        self._committer.cursor = read.cursor
        for report in read.reports:
            if report.task:
                self._dispatcher.on_report(report)
                continue
            if report.job and not report.slot:
                run = self._jobs.runs.get(report.job)
                self._open_calls.on_question(report.detail, run.lifecycle if run else None)
                continue
            self._registry.drains.is_stale |= report.detail == DRAINS_CHANGED.detail
            context.hasten(ListJobs)
            context.hasten(Survey)
            slot = self._registry.slots.get(report.slot)
            if report.ending == "left" and slot and slot.heartbeat and slot.heartbeat.boot == report.detail:
                self._claims.on_slot_lost(slot, said_goodbye=True)
                context.hasten(PublishView)

    def _on_survey(self, survey: Surveyed) -> None:
        context, registry = self._context, self._registry
        known = set(registry.slots)
        # A slot is not judged while its last reports may be unread.
        drained = context.now - self._drained_at < 1
        for slot in registry.on_survey(survey):
            if drained:
                self._claims.on_slot_lost(slot, said_goodbye=False)
        for slot in registry.slots.values():
            registry.review(slot)
        self._claims.check_epoch(survey.epoch)
        self._claims.audit(drained)
        self._claims.withdraw(subscribers.interrupt(context, self._tasks), Withdrawal.CANCEL)
        self._rewind |= survey.stream_restarted
        if self._tasks.inherited:
            registry.clean_up(self._tasks.by_id)
        if known != registry.slots.keys() or survey.catalogs:
            context.hasten(PublishView)

    def _on_redis_failure(self, failure: RedisFailed) -> None:
        """Each kind goes on by itself: a full Redis still lets reports be read and trimmed, which is the cure."""
        context, instruction = self._context, failure.instruction
        context.answered(type(instruction), _REDIS_PAUSE)
        if context.now - self._warned_at > 10:
            context.warn(f"Redis is failing ({failure.reason}). Going on when it works.")
        self._warned_at = context.now
        context.on_redis_failure(failure.reason)
        self._registry.extend_leases()
        self._registry.drains.is_stale = True
        match instruction:
            case ReadReports():
                self._connected, self._drained_at = False, -math.inf
            case SendTasks():
                self._dispatcher.on_send_failed(instruction)
            case Publish():
                self._committer.on_publish_failed(instruction)
            case Trim():
                self._committer.on_trim_failed()
                self._tasks.spent_claims += instruction.tasks

    def _advance_jobs(self) -> None:
        context, runs = self._context, self._jobs.runs
        if context.now >= self._tick_at:
            self._tick_at = context.now + TICK_SECONDS
            context.changed_jobs |= self._timed | self._next_in_turn()
        elif context.now >= self.wake_at:
            polling = ((job, runs.get(job)) for job in self._timed)
            context.changed_jobs |= {job: None for job, run in polling if run and context.now >= run.stepper.poll_at}
        self.wake_at = self._tick_at if context.now >= self.wake_at else min(self.wake_at, self._tick_at)
        for job in list(context.changed_jobs):
            self._jobs.advance(job)
            if self._jobs.listed:
                self._claims.enforce_stop(job)
            if (run := runs.get(job)) and not run.lifecycle.answers.is_empty:
                self._awaiting_commit[job] = None
            else:
                self._awaiting_commit.pop(job, None)
            if run and run.is_timed:
                self._timed[job] = None
            else:
                self._timed.pop(job, None)
            if run and run.stepper.poll_at > context.now:
                self.wake_at = min(self.wake_at, run.stepper.poll_at)
        self._unsealed |= context.changed_jobs
        context.changed_jobs.clear()

    def _next_in_turn(self) -> dict[str, None]:
        """With hundreds of jobs each is looked at less often, so that a tick stays short."""
        self._turns = self._turns or list(self._jobs.runs)
        some, self._turns = self._turns[:_RUNS_PER_TICK], self._turns[_RUNS_PER_TICK:]
        return dict.fromkeys(some)

    def _dispatch(self) -> None:
        context = self._context
        # Each send that fails leaves claims to remove, which would pile up through a long outage.
        if self._connected and context.is_due(SendTasks) and not self._registry.is_starting:
            self._claims.withdraw(self._dispatcher.send(), Withdrawal.RECALL)
            if context.scheduler.is_undecided(context.now):
                self.wake_at = min(self.wake_at, context.now + 0.002)
        self._claims.flush()
        self._dispatcher.spills.retry()

    def _request_news(self) -> None:
        context, committer, jobs = self._context, self._committer, self._jobs
        jobs.request_listing()
        jobs.remove_channels()
        if context.is_due(Survey):
            unknown = self._registry.unknown_catalogs, self._registry.servers.unknown
            context.request(Survey(committer.cursor, *unknown), _SURVEY_SECONDS)
        if not (self._tasks.inherited and jobs.listed):
            return  # The reports that are waiting must find their tasks and their jobs.
        if context.is_due(ReadReports) and not context.commits_lag:
            committer.cursor, self._rewind = START if self._rewind else committer.cursor, False
            context.request(ReadReports(committer.cursor, self._read_count))
        if context.is_due(PublishView):
            self._timeline.sample(doing := self._views.doing())
            interval = _VIEW_SECONDS * (2 if len(self._registry.slots) > _LARGE_FARM else 1)
            context.request(PublishView(self._views.view(doing)), interval)

    def _commit(self) -> None:
        if self._committer.is_due(hurry=self._stopping):
            for run in filter(None, map(self._jobs.runs.get, self._unsealed | self._context.changed_jobs)):
                run.recorder.seal()
            self._unsealed.clear()
            self._committer.begin()
        if self._stopping:
            self._context.hasten(Publish)
        self._committer.tell_redis(self._tasks.spent_claims)
