"""The slots that are alive. A lease is judged on this process's clock alone, by whether the heartbeat changes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.events import Surveyed
from flowq.coordinator.core.instructions import CleanUp, IdentifyStore, PublishView, Survey
from flowq.coordinator.core.slots.drains import Drains
from flowq.coordinator.core.slots.servers import ServerRegistry, SlotServers
from flowq.placement.slots import SlotState
from flowq.protocol.descriptors import Revision
from flowq.protocol.tasks import NO_STORE, Heartbeat, OtherProtocol, SlotSeconds, decode_heartbeat

_STRIKES = 5
_NOTE_SECONDS = 60
_CLEAN_UP_SECONDS = 30.0
_IDENTIFY_SECONDS = 5.0
_STORE_WAIT_SECONDS = 3.0
"""A new leader sends nothing for this long, unless the blob store has said which it is."""
_GATHER_SECONDS = 60.0


@dataclass(eq=False)
class Slot:
    """One start of one slot, as the leader knows it. Placement has its own, narrower view."""

    name: str
    context: LeaderContext
    placement: SlotState
    heard: float
    raw: bytes = b""
    heartbeat: Heartbeat | None = None
    confirmed: bool = True
    """False for a heartbeat that a new leader found, until it changes."""
    refusal: str = ""
    """Why it can never get work."""
    inherited: int = 0
    """How many tasks it has from an earlier leader."""
    uncommitted: int = 0
    """How many of its tasks have ended, and wait for their commit."""
    is_loading: bool = False
    """Its time went to loading a model between its last two heartbeats."""
    idle_beats: int = 0
    """How often in a row it has said that it is idle."""
    strikes: int = 0
    """How many invocations it has failed that others then completed."""
    quarantines: int = 0
    quarantined_until: float = 0.0
    notes: dict[str, float] = field(default_factory=dict)
    done: int = 0
    failed: int = 0
    loads: int = 0
    recent_seconds: list[SlotSeconds] = field(default_factory=list)
    """Its heartbeat's totals over about the last minute, the oldest first."""
    last_run: tuple[int, int] | None = None
    """The job's serial and the run that its latest task was counted for."""
    first_task: tuple[str, float] = ("", 0.0)
    """The id of the earliest task that was counted for that run, and how long the slot had waited for it."""
    servers: SlotServers | None = None
    """If it uses any."""
    drained_by: str | None = None
    """The name under which an operator has drained it."""
    last_job: str = ""
    """That of the latest task that it was sent."""
    needed_at: float = -math.inf
    """When it joined or was last sent a task, or `idleness` last found work that it could do."""

    def note(self, text: str) -> None:
        now = self.context.now
        self.notes = {note: until for note, until in list(self.notes.items())[-4:] if until > now}
        if text not in self.notes:
            self.context.warn(text, slot=self.name)
        self.notes[text] = now + _NOTE_SECONDS

    def quarantine(self, why: str, first: float = 0.5, longest: float = 8) -> None:
        """It gets no work for a while, longer each time until it succeeds at something."""
        if not self.is_quarantined:
            self.quarantined_until = self.context.now + min(first * 2**self.quarantines, longest)
            self.quarantines = min(self.quarantines + 1, 10)
            self.context.scheduler.close(self.placement)
            self.note(why)

    @property
    def is_quarantined(self) -> bool:
        return self.context.now < self.quarantined_until

    @property
    def stands_in_for_gpu(self) -> bool:
        """It is an embedded farm's slot on a machine without a GPU, and takes GPU work all the same."""
        return self.placement.vram_gb == math.inf


class SlotRegistry:
    """Follows the heartbeats, and tells placement which slots may be given work."""

    def __init__(self, context: LeaderContext) -> None:
        self._context, self._lease = context, context.leadership.lease_seconds
        self.slots: dict[str, Slot] = {}
        self._catalogs: dict[str, Mapping[str, Revision]] = {"": {}}
        """The revisions of each announced set of nodes."""
        self.unknown_catalogs: list[str] = []
        self.servers = ServerRegistry(context)
        self.drains = Drains()
        self._departed: set[str] = set()
        self._dead_heartbeats: list[str] = []
        self._surveyed = -math.inf
        self._store: str | None = None
        self._began = context.now
        self._gathering = context.leadership.gather

    def on_survey(self, survey: Surveyed) -> list[Slot]:
        """Returns the slots that are gone or have restarted. The caller must `remove` them."""
        context, now = self._context, self._context.now
        first = self._surveyed == -math.inf
        if now - self._surveyed > self._lease / 2:
            self.extend_leases()
        self._surveyed = now
        for name, descriptors in survey.catalogs.items():
            self._catalogs[name] = {descriptor.type: descriptor.revision for descriptor in descriptors}
            for descriptor in descriptors:
                if not (descriptor.replaceable and self._has_pack_for(descriptor.type)):
                    context.pending.changes.remember(descriptor)
        gone = []
        for name, raw in survey.heartbeats.items():
            if (slot := self.slots.get(name)) is None:
                if self._has_left(raw):
                    self._forget_heartbeat(name)
                    continue
                slot = self.slots[name] = Slot(name, context, SlotState(name, frozenset(), 0, {}), now)
                slot.drained_by, slot.needed_at = self.drains.covering(name), now
            if raw != slot.raw:
                slot.confirmed = not first
                if not self._update(slot, raw):
                    gone.append(slot)
        self._match_catalogs()
        self.servers.on_survey(survey.inventories)
        return gone + [slot for slot in self.slots.values() if self._has_expired(slot) and slot not in gone]

    def _has_pack_for(self, node_type: str) -> bool:
        """Of a built-in type. A pool that lacks the pack must not take the type back from one that has it."""
        return any(node_type in each and not each[node_type].replaceable for each in self._catalogs.values())

    def _has_expired(self, slot: Slot) -> bool:
        return self._context.now - slot.heard > self._lease

    def _has_left(self, raw: bytes) -> bool:
        """A slot's last heartbeat can cross its goodbye."""
        try:
            return decode_heartbeat(raw).boot in self._departed
        except (ValueError, TypeError):
            return False

    def extend_leases(self) -> None:
        """While Redis or this process was away, no slot could be heard."""
        for slot in self.slots.values():
            slot.heard = self._context.now

    def _update(self, slot: Slot, raw: bytes) -> bool:
        """Returns False if the heartbeat is of a later start of the slot."""
        context = self._context
        try:
            beat = decode_heartbeat(raw)
        except (ValueError, TypeError) as error:
            why = str(error) if isinstance(error, OtherProtocol) else "its heartbeat cannot be read"
            slot.raw, slot.heard = raw, context.now
            slot.refusal = f"It gets no work: {why}. Install the coordinator's version of flowq on it."
            return True
        earlier, placement = slot.heartbeat, slot.placement
        if earlier and earlier.boot != beat.boot:
            return False
        if earlier is None:
            context.log(f"Joined, tagged: {', '.join(beat.tags) or 'nothing'}.", slot=slot.name)
        slot.raw, slot.heard, slot.heartbeat = raw, context.now, beat
        slot.idle_beats = slot.idle_beats + 1 if not beat.tasks else 0
        slot.is_loading = earlier is not None and beat.seconds.loading > earlier.seconds.loading
        placement.lead = beat.lead
        if earlier and earlier.trouble != beat.trouble:
            slot.notes.pop(earlier.trouble, None)
        if beat.trouble:
            # For as long as it says so. Other slots may be able to store what this one cannot.
            slot.quarantined_until = max(slot.quarantined_until, context.now + 1)
            slot.note(beat.trouble)
        if beat.servers:
            slot.servers = self.servers.on_heartbeat(placement, beat.servers)
        self._check_store(slot)
        has = frozenset(beat.tags), beat.vram_gb, beat.reads_heic
        if (placement.tags, placement.vram_gb, placement.reads_heic) != has:
            context.scheduler.close(placement)
            placement.tags, placement.vram_gb, placement.reads_heic = has
        # A heartbeat can be older than a task's last report.
        if not placement.tasks and (earlier is None or slot.idle_beats > 1 or beat.state != "ready"):
            context.scheduler.set_models(placement, tuple(beat.models))
        return True

    def _match_catalogs(self) -> None:
        unknown: dict[str, None] = {}
        for slot in self.slots.values():
            name = slot.heartbeat.catalog if slot.heartbeat else ""
            if name not in self._catalogs:
                unknown[name] = None
            if slot.placement.revisions is not (revisions := self._catalogs.get(name, self._catalogs[""])):
                self._context.scheduler.close(slot.placement)
                slot.placement.revisions = revisions
        if unknown.keys() - self.unknown_catalogs:
            self._context.hasten(Survey)
        self.unknown_catalogs = list(unknown)

    def _check_store(self, slot: Slot) -> None:
        """A slot with a store of its own would succeed all night, and leave no image that anyone could fetch."""
        identity = slot.heartbeat.storage if slot.heartbeat else ""
        if identity and identity != self._store:
            self.identify_store()
        if identity == NO_STORE:
            slot.refusal = "It gets no work: it finds no blob store. Mount it, or give it the farm's FLOWQ_STORAGE_URL."
        elif slot.heartbeat:
            refusal = "It gets no work: its blob store is another. Give it the farm's FLOWQ_STORAGE_URL."
            slot.refusal = refusal if identity and self._store and identity != self._store else ""

    def identify_store(self) -> None:
        if self._context.is_due(IdentifyStore):
            self._context.request(IdentifyStore(), _IDENTIFY_SECONDS)

    def on_store_identified(self, identity: str) -> None:
        self._store = identity
        for slot in self.slots.values():
            self._check_store(slot)
            self.review(slot)

    def on_drains(self, names: Mapping[str, str]) -> None:
        """A drained slot is closed, so the next audit takes back the tasks that it has not begun."""
        if names == self.drains.names:
            return
        self.drains.names = names
        for slot in self.slots.values():
            if (drained_by := self.drains.covering(slot.name)) != slot.drained_by:
                self._context.log("Drained." if drained_by else "No longer drained.", slot=slot.name)
                slot.drained_by = drained_by
                if not drained_by:
                    slot.last_run = None  # Or the job would pay for all the time since its last task there.
                self.review(slot)
        self._context.hasten(Survey)
        self._context.hasten(PublishView)

    def review(self, slot: Slot) -> None:
        """Tell placement whether the slot may be given work."""
        beat, scheduler = slot.heartbeat, self._context.scheduler
        ready = beat is not None and beat.state == "ready" and slot.confirmed and beat.catalog in self._catalogs
        is_barred = slot.refusal or slot.drained_by or slot.inherited or slot.is_quarantined
        free = not is_barred and self.slots.get(slot.name) is slot
        scheduler.open(slot.placement) if ready and free else scheduler.close(slot.placement)

    @property
    def is_starting(self) -> bool:
        """The term has only just begun, and work that was sent now might go to the wrong slots."""
        age = self._context.now - self._began
        if self._gathering and age < _GATHER_SECONDS:
            peers = [slot.heartbeat.peers for slot in self.slots.values() if slot.heartbeat]
            drained = sum(slot.drained_by is not None for slot in self.slots.values())
            if not peers or len(self._context.scheduler.slots) + drained < max(peers):
                return True
        self._gathering = False
        return self._store is None and age < _STORE_WAIT_SECONDS

    @property
    def is_complete(self) -> bool:
        """As many slots are ready as any of their workers has."""
        beats = [slot.heartbeat for slot in self.slots.values() if slot.heartbeat and slot.heartbeat.state == "ready"]
        return bool(beats) and len(beats) >= max(beat.peers for beat in beats)

    def remove(self, slot: Slot, said_goodbye: bool) -> None:
        self._context.scheduler.close(slot.placement)
        del self.slots[slot.name]
        self.servers.slots.pop(slot.name, None)
        self._context.hasten(CleanUp)
        if said_goodbye and slot.heartbeat:
            self._departed.add(slot.heartbeat.boot)
        elif self._has_expired(slot):
            self._forget_heartbeat(slot.name)

    def _forget_heartbeat(self, name: str) -> None:
        self._dead_heartbeats.append(name)
        self._context.hasten(CleanUp)

    def clean_up(self, tasks: Iterable[str]) -> None:
        """`tasks` are the open ones. An offer that was slow can bring back a claim after it was trimmed."""
        if self._context.is_due(CleanUp):
            catalogs = sorted({slot.heartbeat.catalog for slot in self.slots.values() if slot.heartbeat})
            catalogs += [*self.servers.inventories, *self.servers.unknown]
            self._context.request(
                CleanUp(self._dead_heartbeats, list(tasks), list(self.slots), catalogs), _CLEAN_UP_SECONDS
            )
            self._dead_heartbeats = []

    def blame(self, names: Iterable[str]) -> None:
        """These slots failed an invocation that another has now completed."""
        for slot in filter(None, map(self.slots.get, sorted(names))):
            slot.strikes += 1
            if slot.strikes >= _STRIKES:
                slot.quarantine("It is set aside for a while, since it fails work that other slots complete.", 15, 900)
