"""The slots that are alive. A lease is judged on this process's clock alone, by whether the heartbeat changes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flowq.coordinator.core.context import LeaderContext
from flowq.coordinator.core.events import Surveyed
from flowq.coordinator.core.instructions import IdentifyStore, Survey, Sweep
from flowq.coordinator.core.servers import SlotServers
from flowq.extras import missing_extra
from flowq.placement.queues import Requirements
from flowq.placement.slots import ServerState, SlotState
from flowq.protocol.descriptors import Revision
from flowq.protocol.models import COMFYUI
from flowq.protocol.servers import Inventory
from flowq.protocol.tasks import NO_STORE, Heartbeat, OtherProtocol, SlotSeconds, decode_heartbeat

_STRIKES = 5
_NOTE_SECONDS = 60
_SWEEP_SECONDS = 30.0
_IDENTIFY_SECONDS = 5.0
_STORE_WAIT_SECONDS = 3.0
"""A new leader sends nothing for this long, unless the blob store has said which it is."""
_GATHER_SECONDS = 60.0


def worker_options(tags: frozenset[str]) -> str:
    """Those that give a slot these tags."""
    others = ",".join(sorted(tags - {COMFYUI}))
    return " ".join(["--comfyui URL"] * (COMFYUI in tags) + [f"--tags {others}"] * bool(others))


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
    servers: SlotServers = field(default_factory=SlotServers)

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

    def on_setback(self, engine: str, number: int) -> bool:
        """A call has found its server away or lacking. Returns whether that is news."""
        is_new, states = self.servers.on_setback(engine, number), dict(self.placement.servers)
        if (status := self.servers.statuses.get(engine)) and not self.servers.is_usable(status):
            states[engine] = states[engine]._replace(is_usable=False)
            self.context.scheduler.set_servers(self.placement, states)
        return is_new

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
        self.inventories: Mapping[str, Inventory] = {}
        """Those of the slots' servers, by name. It is replaced when it changes."""
        self.unknown_inventories: tuple[str, ...] = ()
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
                context.pending.changes.remember(descriptor)
        gone = []
        for name, raw in survey.heartbeats.items():
            if (slot := self.slots.get(name)) is None:
                if self._has_left(raw):
                    self._forget_heartbeat(name)
                    continue
                slot = self.slots[name] = Slot(name, context, SlotState(name, frozenset(), 0, {}), now)
            if raw != slot.raw:
                slot.confirmed = not first
                if not self._update(slot, raw):
                    gone.append(slot)
        self._match_catalogs()
        self._match_inventories(survey.inventories)
        return gone + [slot for slot in self.slots.values() if self._has_expired(slot) and slot not in gone]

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
            self._note_servers(slot, beat)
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

    def _note_servers(self, slot: Slot, beat: Heartbeat) -> None:
        earlier = slot.servers.troubles
        slot.servers.on_heartbeat(beat.servers)
        for status in beat.servers:
            if status.away and status.engine not in earlier:
                self._context.warn(f"Paused until its server is back. {status.away}", slot=slot.name)
            elif status.engine in earlier and not status.away:
                self._context.log("Its server is back.", slot=slot.name)

    def _match_inventories(self, fetched: Mapping[str, Inventory]) -> None:
        """While a server's new inventory is being fetched, its last one stands."""
        known, used = {**self.inventories, **fetched}, {}
        unknown: dict[str, None] = {}
        for slot in self.slots.values():
            states = {}
            for engine, status in slot.servers.statuses.items():
                name, is_usable = status.inventory, slot.servers.is_usable(status)
                earlier = slot.placement.servers.get(engine, ServerState(False, "", 0))
                if name and name not in known:
                    unknown[name] = None
                    name, is_usable = earlier.inventory, is_usable and earlier.is_usable
                if name:
                    used[name] = known[name]
                states[engine] = ServerState(is_usable and bool(name), name, known[name].vram_gb if name else 0)
            if states:
                self._context.scheduler.set_servers(slot.placement, states)
        if used.keys() != self.inventories.keys():
            self.inventories = used
        if unknown.keys() - self.unknown_inventories:
            self._context.hasten(Survey)
        self.unknown_inventories = tuple(unknown)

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

    def review(self, slot: Slot) -> None:
        """Tell placement whether the slot may be given work."""
        beat, scheduler = slot.heartbeat, self._context.scheduler
        ready = beat is not None and beat.state == "ready" and slot.confirmed and beat.catalog in self._catalogs
        free = not (slot.refusal or slot.inherited or slot.is_quarantined) and self.slots.get(slot.name) is slot
        scheduler.open(slot.placement) if ready and free else scheduler.close(slot.placement)

    @property
    def is_settling(self) -> bool:
        """The term has only just begun, and work that was sent now might go to the wrong slots."""
        age = self._context.now - self._began
        if self._gathering and age < _GATHER_SECONDS:
            peers = [slot.heartbeat.peers for slot in self.slots.values() if slot.heartbeat]
            if not peers or len(self._context.scheduler.slots) < max(peers):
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
        self._context.hasten(Sweep)
        if said_goodbye and slot.heartbeat:
            self._departed.add(slot.heartbeat.boot)
        elif self._has_expired(slot):
            self._forget_heartbeat(slot.name)

    def _forget_heartbeat(self, name: str) -> None:
        self._dead_heartbeats.append(name)
        self._context.hasten(Sweep)

    def sweep(self, tasks: Iterable[str]) -> None:
        """`tasks` are the open ones. An offer that was slow can bring back a claim after it was trimmed."""
        if self._context.is_due(Sweep):
            catalogs = sorted({slot.heartbeat.catalog for slot in self.slots.values() if slot.heartbeat})
            catalogs += [*self.inventories, *self.unknown_inventories]
            self._context.request(Sweep(self._dead_heartbeats, list(tasks), list(self.slots), catalogs), _SWEEP_SECONDS)
            self._dead_heartbeats = []

    def blame(self, names: Iterable[str]) -> None:
        """These slots failed an invocation that another has now completed."""
        for slot in filter(None, map(self.slots.get, sorted(names))):
            slot.strikes += 1
            if slot.strikes >= _STRIKES:
                slot.quarantine("It is set aside for a while, since it fails work that other slots complete.", 15, 900)

    def what_is_lacking(self, needs: Requirements) -> str | None:
        """Why no slot can take such work, if none can. What is amiss with servers is for `ServerWork` to say."""
        if self._context.scheduler.able(needs):
            return None
        wanted = f" tagged {', '.join(sorted(needs.tags))}" if needs.tags else ""
        tagged = [slot for slot in self.slots.values() if slot.placement.has_tags(needs.tags) or slot.refusal]
        if not tagged:
            return f"a slot{wanted}. Start one with `{f'flowq worker {worker_options(needs.tags)}'.strip()}`."
        working = [slot for slot in tagged if not slot.refusal]
        if not working:
            return f"a slot{wanted}. {tagged[0].name}: {tagged[0].refusal}"
        if needs.heic and not (working := [slot for slot in working if slot.placement.reads_heic]):
            return f"a slot{wanted} that reads HEIC photos. {missing_extra('heic', 'Its worker')}, and restart it."
        if needs.server and needs.vram_gb:
            working = [slot for slot in working if slot.placement.can(needs._replace(vram_gb=0), True)] or working
        large = [slot for slot in working if needs.vram_gb <= slot.placement.vram_for(needs)]
        if not large:
            largest = max(slot.placement.vram_for(needs) for slot in working)
            return f"a slot{wanted} with {needs.vram_gb:g} GB of VRAM. The largest has {largest:g}."
        plain = needs._replace(vram_gb=0, server=None)
        able = [slot for slot in large if slot.placement.can(plain) or not slot.placement.revisions]
        if able:
            notes = [note for slot in able if slot.is_quarantined for note in slot.notes]
            return f"a slot{wanted} to recover. {notes[-1]}" if notes else None
        revisions = filter(None, (slot.placement.revisions.get(needs.node_type) for slot in large))
        if others := sorted({revision.difference(needs.revision) or "" for revision in revisions}):
            return (
                f"a slot with version {needs.revision.signature} of {needs.node_type}, as the job was given it. The "
                f"slots have {', '.join(others)}. Restart the workers with the job's code, or pause the job and "
                "resume it with theirs."
            )
        return f"a slot{wanted} that has {needs.node_type}. Start one with its pack in --nodes."
