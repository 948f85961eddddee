"""The `Operator` of a process that can reach the farm's servers."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from flowq.bus import unloading
from flowq.bus.connection import BusError, failure_text
from flowq.bus.reports import Reports
from flowq.farm.direct.timeline import timeline_of
from flowq.protocol.errors import Conflict, FarmUnavailable, FlowqError, NotFound, suggestion
from flowq.protocol.farm import FarmView, SlotView
from flowq.protocol.jobs import Job, job_options
from flowq.protocol.operating import Timeline, Unloaded
from flowq.protocol.tasks import DRAINS_CHANGED
from flowq.protocol.workers import names_of
from flowq.store import operating, timeline

if TYPE_CHECKING:
    from flowq.farm.direct import DirectFarm

_CONFIRM_SECONDS = 20.0
_FORGOTTEN_SECONDS = 7 * 86400
"""A worker that has been gone for this long will not come back under the same name."""


class DirectOperator:
    """Writes drains and priorities to SQL, where any leader finds them, and asks slots to unload through Redis."""

    def __init__(self, farm: "DirectFarm") -> None:
        self._farm = farm

    def set_priority(self, job_id: str, priority: int) -> Job:
        self._farm.change(operating.set_priority, self._farm.job(job_id).id, job_options(priority=priority).priority)
        return self._farm.job(job_id)

    def drain(self, name: str, undo: bool = False) -> list[SlotView]:
        if undo:
            return self._undo_drain(name)
        view, now = self._view(), time.time()
        drained = self._farm.ask(operating.drains)
        host = drained[name].host if name in drained else _slots_named(name, view)[0].host
        present = {each for slot in view.slots for each in names_of(slot.name)}
        gone = (each for each in drained.values() if each.name != each.host and each.name not in present)
        forgotten = [each.name for each in gone if now - each.since > _FORGOTTEN_SECONDS]
        self._farm.change(operating.change_drains, [operating.Drain(name, host, now)], forgotten)
        return self._confirmed(name, lambda view: name in view.drained)

    def _undo_drain(self, name: str) -> list[SlotView]:
        """With those of its own slots and workers."""
        view, drained = self._farm.view(), self._farm.ask(operating.drains) if self._farm.exists else {}
        slots = [slot for slot in view.slots if name in names_of(slot.name)] if view else []
        names = names_of(slots[0].name) if slots else (name,)
        if wider := next((each for each in names[: names.index(name)] if each in drained), None):
            raise Conflict(f"{name} is drained as part of {wider}. Undo that: `flowq drain {wider} --undo`.")
        undone = {each.name for each in drained.values() if name in (each.name, each.host)}
        if undone := undone | (drained.keys() & {slot.name for slot in slots}):
            self._farm.change(operating.change_drains, [], undone)
        elif not slots:
            listed = f" These are: {', '.join(sorted(drained)):.500}." if drained else " Nothing is."
            raise NotFound(f'"{name:.100}" is not drained.{listed}')
        # Without a leader there is nobody to tell. The next one starts from what SQL has.
        return self._confirmed(name, lambda view: undone.isdisjoint(view.drained)) if view else []

    def _confirmed(self, name: str, shows_it: Callable[[FarmView], bool]) -> list[SlotView]:
        """The slots of that name, once the leader has taken the change in. It is told until it has."""
        deadline, tell_at = time.monotonic() + _CONFIRM_SECONDS, 0.0
        while not ((view := self._farm.view()) and shows_it(view)):
            if (now := time.monotonic()) > deadline:
                raise FarmUnavailable(
                    "The change is recorded, but no coordinator has confirmed it. `flowq doctor` says why. "
                    "Run the same command again once one leads."
                )
            if now >= tell_at and (bus := self._farm.bus()):
                try:
                    Reports(bus).send(DRAINS_CHANGED)
                    tell_at = now + 1
                except BusError:
                    tell_at = now + 0.25
            time.sleep(0.02)
        return [slot for slot in view.slots if name in names_of(slot.name)]

    def unload(self, name: str | None = None) -> list[Unloaded]:
        view, bus = self._view(), self._farm.bus()
        assert bus, "The view came from it."
        slots = [slot.name for slot in (view.slots if name is None else _slots_named(name, view))]
        try:
            answers = unloading.ask(bus, slots)
        except BusError as error:
            raise FarmUnavailable(f"Redis is failing: {failure_text(error)}. Try again once it works.") from None
        return [Unloaded(slot=slot, **answers[slot]._asdict()) for slot in slots]

    def timeline(self, hours: float) -> Timeline:
        if not 0 < hours <= timeline.KEPT_HOURS:
            raise FlowqError(
                f"The hours are {hours:g}. Give more than 0, and up to the {timeline.KEPT_HOURS} that are kept."
            )
        since, view = time.time() - hours * 3600, self._farm.view()
        rows = self._farm.ask(timeline.since, since) if self._farm.exists else []
        return timeline_of(rows, since, {slot.name for slot in view.slots} if view else ())

    def _view(self) -> FarmView:
        if (view := self._farm.view()) is None:
            raise Conflict(
                "No coordinator is leading, so nobody knows the slots. `flowq up` starts a farm on this machine, and "
                "`flowq doctor` says what is wrong with another."
            )
        return view


def _slots_named(name: str, view: FarmView) -> list[SlotView]:
    if slots := [slot for slot in view.slots if name in names_of(slot.name)]:
        return slots
    known = {each for slot in view.slots for each in names_of(slot.name)}
    hint = suggestion(name[:100], sorted(known)) or " `flowq workers` lists them."
    raise NotFound(f'There is no slot or host "{name:.100}".{hint}')
