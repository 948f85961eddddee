"""The slots that are alive. A lease is judged on this process's clock alone, by whether the heartbeat changes."""

import json
import logging
import math
from dataclasses import dataclass, field

from pydantic import ValidationError

from flowq.blobs import BlobStore, identity_of
from flowq.bus.heartbeats import Heartbeats
from flowq.coordinator.context import LeaderContext
from flowq.placement.queues import Requirements
from flowq.placement.slots import SlotState
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.tasks import Heartbeat, OtherProtocol, decode_heartbeat
from flowq.store import catalog

log = logging.getLogger(__name__)

_STRIKES = 5
_NOTE_SECONDS = 60


@dataclass(eq=False)
class Slot:
    name: str
    seat: SlotState
    raw: bytes
    heard: float
    heartbeat: Heartbeat | None = None
    confirmed: bool = True
    """False for a heartbeat that a new leader found, until it changes."""
    refusal: str = ""
    inherited: int = 0
    """Tasks from an earlier leader."""
    idle_beats: int = 0
    strikes: int = 0
    rests: int = 0
    resting_until: float = 0.0
    notes: dict[str, float] = field(default_factory=dict)
    done: int = 0
    failed: int = 0
    loads: int = 0
    busy_share: float = 0.0
    observed_seconds: float = 0.0

    def note(self, now: float, text: str) -> None:
        self.notes = {note: until for note, until in list(self.notes.items())[-4:] if until > now}
        if text not in self.notes:
            log.warning("%s", text, extra={"slot": self.name})
        self.notes[text] = now + _NOTE_SECONDS

    def quarantine(self, now: float, why: str, first: float = 0.5, longest: float = 8) -> None:
        """It gets no work for a while, longer each time until it succeeds at something."""
        if now >= self.resting_until:
            self.resting_until = now + min(first * 2**self.rests, longest)
            self.rests = min(self.rests + 1, 10)
            self.note(now, why)

    @property
    def stands_in(self) -> bool:
        """It is an embedded farm's slot on a machine without a GPU, and takes GPU work all the same."""
        return self.seat.vram_gb == math.inf

    def is_usable(self, now: float) -> bool:
        ready = self.heartbeat is not None and self.heartbeat.state == "ready" and self.confirmed
        return ready and not self.refusal and not self.inherited and now >= self.resting_until


class SlotRegistry:
    def __init__(self, context: LeaderContext, heartbeats: Heartbeats, lease_seconds: float, blobs: BlobStore) -> None:
        self._context, self._heartbeats, self._lease, self._blobs = context, heartbeats, lease_seconds, blobs
        self._storage, self._storage_read = "", -math.inf
        self.slots: dict[str, Slot] = {}
        self.catalogs: dict[str, dict[str, str]] = {"": {}}
        """The signatures of each announced set of nodes."""
        self._departed: set[str] = set()
        self._surveyed = -math.inf

    def survey(self) -> list[Slot]:
        """Returns the slots that are gone or have restarted. The caller must `remove` them."""
        now, beats = self._context.now, self._heartbeats.all()
        first, blind = self._surveyed == -math.inf, now - self._surveyed > self._lease / 2
        self._surveyed = now
        if blind:
            self.excuse()
        gone = []
        for name, raw in beats.items():
            if (slot := self.slots.get(name)) is None:
                if self._has_left(raw):
                    self._heartbeats.remove(name)
                    continue
                slot = self.slots[name] = Slot(name, SlotState(name, frozenset(), 0, {}), b"", now)
            if raw != slot.raw:
                slot.confirmed = not first
                if not self._update(slot, raw):
                    gone.append(slot)
        gone += [slot for slot in self.slots.values() if now - slot.heard > self._lease and slot not in gone]
        return gone

    def _has_left(self, raw: bytes) -> bool:
        """A slot's last heartbeat can cross its goodbye."""
        try:
            return decode_heartbeat(raw).boot in self._departed
        except (ValueError, TypeError):
            return False

    def excuse(self) -> None:
        """While Redis or this process was away, no slot could be heard."""
        for slot in self.slots.values():
            slot.heard = self._context.now

    def _update(self, slot: Slot, raw: bytes) -> bool:
        try:
            beat = decode_heartbeat(raw)
        except (ValueError, TypeError) as error:
            why = str(error) if isinstance(error, OtherProtocol) else "its heartbeat cannot be read"
            slot.raw, slot.heard = raw, self._context.now
            slot.refusal = f"It gets no work: {why}. Install the coordinator's version of flowq on it."
            return True
        earlier = slot.heartbeat
        if earlier and earlier.boot != beat.boot:
            return False
        if earlier is None:
            log.info("Joined, tagged: %s.", ", ".join(beat.tags) or "nothing", extra={"slot": slot.name})
        signatures = self._signatures(beat.catalog)
        slot.raw, slot.heard, slot.heartbeat = raw, self._context.now, beat
        slot.idle_beats = slot.idle_beats + 1 if not beat.tasks else 0
        if earlier is None or slot.refusal or earlier.storage != beat.storage:
            shared = self._shares_storage(beat.storage)
            slot.refusal = (
                "" if shared else "It gets no work: its blob store is another. Give it the farm's FLOWQ_STORAGE_URL."
            )
        seat, scheduler = slot.seat, self._context.scheduler
        if (seat.tags, seat.vram_gb, seat.signatures) != (frozenset(beat.tags), beat.vram_gb, signatures):
            scheduler.close(seat)
            seat.tags, seat.vram_gb, seat.signatures = frozenset(beat.tags), beat.vram_gb, signatures
        # A heartbeat can be older than a task's last report.
        if not seat.tasks and (earlier is None or slot.idle_beats > 1 or beat.state != "ready"):
            scheduler.set_models(seat, tuple(beat.models))
        return True

    def _shares_storage(self, identity: str) -> bool:
        """A slot with a store of its own would succeed all night, and leave no image that anyone could fetch."""
        if identity and identity != self._storage and self._context.now - self._storage_read > 5:
            self._storage, self._storage_read = identity_of(self._blobs), self._context.now
        return not identity or self._storage in ("", identity)

    def _signatures(self, name: str) -> dict[str, str]:
        if name not in self.catalogs and (announced := self._heartbeats.catalog(name)) is not None:
            try:
                descriptors = [Descriptor.model_validate(fields) for fields in json.loads(announced)]
            except (ValueError, TypeError, ValidationError) as error:
                log.warning("Ignored a worker's descriptors: %.200s", error)
                descriptors = []
            catalog.remember(self._context.pending.changes, descriptors)
            self.catalogs[name] = {descriptor.type: descriptor.signature for descriptor in descriptors}
        return self.catalogs.get(name, self.catalogs[""])

    def seat(self, slot: Slot) -> None:
        """Tell placement whether the slot may be given work."""
        scheduler = self._context.scheduler
        scheduler.open(slot.seat) if slot.is_usable(self._context.now) else scheduler.close(slot.seat)

    def remove(self, slot: Slot, left: bool) -> None:
        self._context.scheduler.close(slot.seat)
        del self.slots[slot.name]
        if left and slot.heartbeat:
            self._departed.add(slot.heartbeat.boot)

    def blame(self, names: frozenset[str], now: float) -> None:
        """These slots failed an item that another has now completed."""
        for slot in filter(None, map(self.slots.get, names)):
            slot.strikes += 1
            if slot.strikes >= _STRIKES:
                slot.quarantine(
                    now, "It is set aside for a while, since it fails work that other slots complete.", 15, 900
                )
                self.seat(slot)

    def lack(self, need: Requirements) -> str | None:
        """Why no slot can take such work, if none can."""
        if self._context.scheduler.able(need):
            return None
        slots = list(self.slots.values())
        wanted = f" tagged {', '.join(sorted(need.tags))}" if need.tags else ""
        tagged = [slot for slot in slots if need.tags <= slot.seat.tags or slot.refusal]
        if not tagged:
            tags = f" --tags {','.join(sorted(need.tags))}" if need.tags else ""
            return f"a slot{wanted}. Start one with `flowq worker{tags}`."
        working = [slot for slot in tagged if not slot.refusal]
        if not working:
            return f"a slot{wanted}. {tagged[0].name}: {tagged[0].refusal}"
        large = [slot for slot in working if need.vram_gb <= slot.seat.vram_gb]
        if not large:
            largest = max(slot.seat.vram_gb for slot in working)
            return f"a slot{wanted} with {need.vram_gb:g} GB of VRAM. The largest has {largest:g}."
        able = [slot for slot in large if slot.seat.can(need) or not slot.seat.signatures]
        if able:
            notes = [note for slot in able if slot.resting_until > self._context.now for note in slot.notes]
            return f"a slot{wanted} to recover. {notes[-1]}" if notes else None
        others = sorted({found for slot in large if (found := slot.seat.signatures.get(need.node_type))})
        if others:
            return f"a slot with version {need.signature} of {need.node_type}. The slots have {', '.join(others)}."
        return f"a slot{wanted} that has {need.node_type}. Start one with its pack in --nodes."
