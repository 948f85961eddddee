"""Tries a model on one slot of each kind. Each trial is a job like any other, which is removed once it has answered."""

import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, field

from flowq.client.submitting import KnownNodes, PreparedJob, prepare_job
from flowq.farm.interface import Farm, checked_job_id
from flowq.graph.builder import Workflow, graph_of
from flowq.nodes.generation.engines import engine_tags
from flowq.nodes.generation.trial import TRIAL, Measurement
from flowq.protocol.errors import Conflict, FlowqError, NotFound
from flowq.protocol.farm import SlotView
from flowq.protocol.job_defaults import MAX_PRIORITY
from flowq.protocol.jobs import ACTIVE, Job, JobOptions
from flowq.protocol.models import COMFYUI, LLM, SLOT_TAG
from flowq.protocol.values import Values

PATIENCE_SECONDS = 60.0
"""How long a coordinator or a slot may be missing. A slot that is loading or drawing is never given up."""
_POLL_SECONDS = 0.25
_STOP_SECONDS = 30
_USABLE = ("idle", "busy")

Kind = tuple[str, float | None, tuple[str, ...]]


@dataclass(frozen=True, slots=True)
class TrialResult:
    """What one kind of slot gave: a measurement or an error. Without a slot, the error says why none was tried."""

    slot: SlotView | None
    alike: int = 0
    """How many slots are of its kind."""
    measurement: Measurement | None = None
    error: str = ""


@dataclass(slots=True)
class _Trial:
    slot: SlotView
    job_id: str
    said: set[str] = field(default_factory=set)
    last_seen: float = field(default_factory=time.monotonic)


def _kind(slot: SlotView) -> Kind:
    """A card's name is among its slot's tags."""
    return slot.device.partition(":")[0], slot.vram_gb and round(slot.vram_gb), tuple(slot.tags)


def prepare_trial(model: str, settings: Values, slot: str = "") -> PreparedJob:
    """Raises FlowqError for what no slot could draw. The seed is new, since a ComfyUI server has a cache of its own."""
    workflow = Workflow("flowq doctor")
    workflow.add(TRIAL, id="trial", model=model, settings=settings).configure(tags=SLOT_TAG + slot)
    options = JobOptions(priority=MAX_PRIORITY, cache=False, seed=None)
    job_id = f"doctor-{checked_job_id(None)}"
    try:
        return prepare_job(graph_of(workflow), {}, KnownNodes(dict), job_id=job_id, options=options)
    except FlowqError as error:
        raise FlowqError(*(problem.removeprefix('Node "trial": ') for problem in error.problems)) from None


class Trials:
    """The trials of `flowq doctor --model`. All kinds of slot are tried at once, and so is one that joins later."""

    def __init__(self, farm: Farm, model: str, settings: Values, say: Callable[[str], None]) -> None:
        self._farm, self._model, self._settings, self._say = farm, model, settings, say
        self.tags = set(engine_tags(model))
        """Those that the model needs of a slot."""
        self._running: dict[Kind, _Trial] = {}
        self._tried: set[Kind] = set()

    def run(self, expects_slots: bool = False) -> Generator[TrialResult, None, None]:
        """`expects_slots` says that the farm has only just been started."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        try:
            while True:
                view = self._farm.view()
                slots = view.slots if view else []
                kinds = self._kinds(slots)
                for kind, alike in kinds.items():
                    self._start(kind, alike)
                for kind, trial in list(self._running.items()):
                    if result := self._result(trial, slots, len(kinds.get(kind, ())) or 1):
                        self._remove(self._running.pop(kind))
                        yield result
                is_starting = any(slot.state == "starting" for slot in slots) or (expects_slots and not slots)
                if not self._running and not (is_starting and time.monotonic() < deadline):
                    break
                time.sleep(_POLL_SECONDS)
        finally:
            for trial in self._running.values():
                self._remove(trial)
        for alike in (kinds[kind] for kind in kinds.keys() - self._tried):
            why = " ".join(alike[0].notes) or "Try again once `flowq workers` shows it as idle."
            yield TrialResult(alike[0], len(alike), error=f"It was not tried, since it is {alike[0].state}. {why}")
        if not kinds and not self._tried:
            yield TrialResult(None, error=self._no_slot())

    def _kinds(self, slots: list[SlotView]) -> dict[Kind, list[SlotView]]:
        kinds: dict[Kind, list[SlotView]] = {}
        for slot in slots:
            if self.tags.issubset(slot.tags) and LLM not in slot.tags:
                kinds.setdefault(_kind(slot), []).append(slot)
        return kinds

    def _no_slot(self) -> str:
        if not self.tags:
            return "There is no slot to try it on. Start one with `flowq worker`."
        remedy = "Name a server with --comfyui URL" if COMFYUI in self.tags else "Run `flowq worker` on a GPU host"
        return f"No slot is tagged {', '.join(sorted(self.tags))}, as this model needs. {remedy}."

    def _start(self, kind: Kind, alike: list[SlotView]) -> None:
        if kind not in self._tried and (usable := [slot for slot in alike if slot.state in _USABLE]):
            slot = min(usable, key=lambda slot: (slot.state != "idle", len(slot.models)))  # It disturbs least.
            prepared = prepare_trial(self._model, self._settings, slot.name)
            self._tried.add(kind)
            self._running[kind] = _Trial(slot, prepared.submission.job_id)
            prepared.send(self._farm)
            self._say(f"Trying {self._model} on {slot.name}...")

    def _result(self, trial: _Trial, slots: list[SlotView], alike: int) -> TrialResult | None:
        job, name = self._farm.job(trial.job_id), trial.slot.name
        if job.status == "completed":
            return TrialResult(trial.slot, alike, next(self._farm.outputs(job.id))["value"])
        if job.status not in ACTIVE:
            return TrialResult(trial.slot, alike, error=self._error(job))
        slot = next((slot for slot in slots if slot.name == name), None)
        # Only a reason for which the slot cannot take the trial names the tag.
        lacking = [reason for reason in job.progress.waiting_for if SLOT_TAG + name in reason]
        for reason in set(job.progress.waiting_for) - trial.said - set(lacking):
            trial.said.add(reason)
            self._say(f"Waiting for {reason}")
        if slot and not lacking:
            trial.last_seen = time.monotonic()
            return None
        if time.monotonic() - trial.last_seen < PATIENCE_SECONDS:
            return None
        if slot:
            why = " ".join(slot.notes) or "Its worker may run an earlier flowq. Upgrade it."
            return TrialResult(trial.slot, alike, error=f"It did not take the trial. {why}")
        error = "It left the farm during the trial. Read its worker's log, and look for the out-of-memory killer."
        return TrialResult(trial.slot, alike, error=error)

    def _error(self, job: Job) -> str:
        if failure := next(self._farm.failures(job.id), None):
            return failure["error"]
        return job.error or f"Someone else has {job.status} the trial. Run it again."

    def _remove(self, trial: _Trial) -> None:
        farm, deadline = self._farm, time.monotonic() + _STOP_SECONDS
        try:
            if farm.job(trial.job_id).status in ACTIVE:
                with suppress(Conflict):
                    farm.stop(trial.job_id, "cancel")
                while farm.job(trial.job_id).status in ACTIVE and time.monotonic() < deadline:
                    time.sleep(_POLL_SECONDS)
            farm.prune(None, [trial.job_id], keep_blobs=True)
        except NotFound:
            pass  # It was refused, or interrupted before it was sent.
        except FlowqError as error:
            self._say(f"The trial's job is left behind: {error} Remove it with `flowq prune {trial.job_id}`.")
