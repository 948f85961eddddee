"""Answers invocations without running them: from this job's earlier outcomes, or from the cache.

This is all that resuming is. An outcome answers only an invocation with the very same inputs. Each question is an
instruction, and only the invocations that it concerns wait for the answer.

They are asked in this order: the outcome at the invocation's key, a failure that a redo or a retry lets stand, the
results that an update has kept, the cache.
"""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flowq.coordinator.core.context import STORE_PAUSE
from flowq.coordinator.core.events import BlobsChecked, CacheFound, OutcomesFound, StoredJob
from flowq.coordinator.core.instructions import CheckBlobs, LookUpCache, LookUpOutcomes
from flowq.coordinator.core.invocations.invocation import Invocation, NodeState
from flowq.coordinator.core.invocations.states import CACHE_HIT, LOOKING_UP
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.lifecycle.weight_checks import Candidates, WeightChecks
from flowq.coordinator.core.recording.origins import is_kept_under, read_its_place
from flowq.coordinator.evaluation.portions import TURN_BYTES
from flowq.kernel.answers import Yielded
from flowq.protocol.events import ItemFailed
from flowq.protocol.values import Frame, pack, unpack
from flowq.store.rows import BROKEN, DONE, RETIRED, Attempts, CacheEntry, Outcome

_FIRST_PAGE = 16
_LARGEST_PAGE = 1024
_LARGEST_CACHE_PAGE = 256
"""A hit costs the core several times what an earlier outcome does, and every job waits for a long turn."""
_PAGE_BYTES = 8 << 20
_BLOBS_PER_CHECK = 64
_HITS_PER_COMMIT = 64
"""Hits come faster than SQL takes them, and every job waits for a large commit."""
_FRAMES_PER_TURN = 1024
"""A generator's hit is recorded whole, so one with more has a turn and a commit to itself."""


@dataclass(slots=True)
class _Pager:
    """One node's look-ups: a page at a time, growing for as long as the answers are small."""

    size: int = _FIRST_PAGE
    page: list[Invocation] = field(default_factory=list)
    keys: list[list[bytes]] = field(default_factory=list)
    """The cache keys of each invocation of the page."""
    asks_kept: bool = False
    """Those keys are looked up among the job's kept results, and not in the cache."""
    allowance: int = 0
    """How many may be looked up although the node is throttled."""

    def resize(self, sizes: list[int], largest: int = _LARGEST_PAGE) -> None:
        self.size = max(min(4 * self.size, largest, _PAGE_BYTES // (max(sizes, default=0) or 1)), 1)


class _Hit(NamedTuple):
    invocation: Invocation
    entry: CacheEntry
    seeded: bool
    size: int
    is_kept: bool = False


def _size_of(entry: CacheEntry) -> int:
    return len(entry.outcome.event or b"") + sum(map(len, entry.frames))


class Reuse:
    """Takes one run's NEW invocations through LOOKING_UP and CACHE_HIT, and enqueues those that nothing answers."""

    def __init__(self, evaluation: int, lifecycle: Lifecycle, repeated: bool, stored: StoredJob) -> None:
        self._evaluation, self._lifecycle, self._context = evaluation, lifecycle, lifecycle.context
        self._repeated, self._taken_over = repeated, stored.job.status == "running"
        self._has_kept, self._has_standing = stored.has_kept, stored.has_standing
        self.pagers: dict[NodeState, _Pager] = {}
        self.hits: deque[_Hit] = deque()
        self._origins = lifecycle.recorder.origins
        self.weight_checks = WeightChecks(lifecycle, self._miss)
        self._stale: set[Invocation] = set()
        """Those whose earlier outcome no longer holds. It stays until they are looked up, since the cache needs it."""
        self._hit_bytes = 0
        self._used = 0, 0
        """The latest commit that has hits, and how many, counting each frame as one."""
        self._checking = 0
        """How many of the first hits are being checked."""
        self._check_at = -math.inf
        self.store_error: str | None = None

    def admit(self, invocation: Invocation) -> None:
        node = invocation.node
        if self._repeated or node.caches:
            if node not in self.pagers:
                self.pagers[node] = _Pager()
            node.new.append(invocation)
        else:
            self._lifecycle.enqueue(invocation)

    def allow(self, node: NodeState, count: int) -> None:
        if node.new:
            self.pagers[node].allowance = count

    @property
    def is_looking_up(self) -> bool:
        return any(pager.page or self._next_page(node, pager) for node, pager in self.pagers.items())

    @property
    def is_busy(self) -> bool:
        return bool(self.hits) or self.is_looking_up

    def _next_page(self, node: NodeState, pager: _Pager) -> int:
        return min(len(node.new), pager.size, pager.allowance if node.throttled else pager.size)

    @property
    def _pending_hits(self) -> int:
        commit, count = self._used
        return count if commit == self._context.pending.number else 0

    def advance(self) -> None:
        """Ask what can be asked now."""
        if self._context.commits_lag or self._lifecycle.answers.overflowing or self._pending_hits >= _HITS_PER_COMMIT:
            return
        for candidates in self.weight_checks.take_answered():
            self._choose(candidates)
        if self.hits and not self._checking and self._context.now >= self._check_at:
            self._check_blobs()
        for node, pager in self.pagers.items() if self._hit_bytes < 2 * _PAGE_BYTES else ():
            if node.new and not pager.page and (size := self._next_page(node, pager)):
                room = TURN_BYTES
                while len(pager.page) < size and room > 0:
                    pager.page.append(node.new.popleft())
                    room -= pager.page[-1].size
                pager.allowance = max(pager.allowance - len(pager.page), 0)
                for invocation in pager.page:
                    invocation.move(LOOKING_UP)
                self._look_up_outcomes(node, pager) if self._repeated else self._look_up_cache(node, pager)

    def _look_up_outcomes(self, node: NodeState, pager: _Pager) -> None:
        recorder, trails = self._lifecycle.recorder, [invocation.encoded_trail for invocation in pager.page]
        run = recorder.run if self._taken_over else None
        standing = recorder.run if self._has_standing and not node.aborts else None
        look_up = LookUpOutcomes(self._evaluation, recorder.serial, node.id, trails, run, standing)
        self._context.instructions.append(look_up)

    def on_outcomes(self, found: OutcomesFound) -> None:
        node = self._lifecycle.nodes[found.node]
        pager = self.pagers[node]
        page, pager.page = pager.page, []
        may_be_kept = self._has_kept and node.descriptor.is_kept_by_content
        for invocation in page:
            trail = invocation.encoded_trail
            standing = _standing(found.standing[trail], invocation) if trail in found.standing else None
            if (outcome := found.outcomes.get(trail)) and self._replay(invocation, outcome, standing is not None):
                continue
            if (spent := found.attempts.get((trail, ""))) and self._spend(invocation, spent):
                continue
            if standing:
                self._supersede(invocation)
                self._lifecycle.fail_as_before(invocation, standing)
            elif may_be_kept or (node.caches and not invocation.frames):
                pager.page.append(invocation)
            else:
                self._miss(invocation)
        if pager.page:
            self._look_up_kept(node, pager) if may_be_kept else self._look_up_cache(node, pager)
        else:
            events = (*(outcome.event or b"" for outcome in found.outcomes.values()), *found.standing.values())
            pager.resize(list(map(len, events)))

    def _replay(self, invocation: Invocation, outcome: Outcome, stays_failed: bool) -> bool:
        """Returns whether the outcome has ended the invocation."""
        lifecycle, recorder = self._lifecycle, self._lifecycle.recorder
        if not _holds(outcome, invocation, outcome.run if stays_failed else recorder.run):
            self._stale.add(invocation)
            return False
        if outcome.run < recorder.run:
            recorder.reached(invocation)
        invocation.frames, invocation.digest = outcome.frames, outcome.digest
        if outcome.state != DONE:
            lifecycle.answers.add(Yielded(invocation.node.id, invocation.trail, outcome.frames - 1))
            return False
        if invocation.node.descriptor.cache:
            self._origins.on_replay(invocation, outcome)
        invocation.node.reused += 1
        lifecycle.succeed_again(invocation, outcome.outputs, len(outcome.event or b""))
        return True

    def _spend(self, invocation: Invocation, spent: Attempts) -> bool:
        """Returns whether it has failed for good."""
        invocation.failures, invocation.crashes, invocation.alone = spent.attempts, spent.crashes, spent.crashes > 0
        if spent.final:
            self._supersede(invocation)
            self._lifecycle.fail_again(invocation)
        return spent.final

    def _look_up_kept(self, node: NodeState, pager: _Pager) -> None:
        pager.keys, pager.asks_kept = [invocation.kept_keys() for invocation in pager.page], True
        keys, serial = [key for own in pager.keys for key in own], self._lifecycle.recorder.serial
        self._context.instructions.append(LookUpCache(self._evaluation, node.id, keys, serial))

    def _on_kept(self, node: NodeState, page: list[Invocation], entries: Mapping[bytes, CacheEntry]) -> None:
        """They are the job's own, so they stand as on a resume, and no slot is asked about their weights."""
        pager = self.pagers[node]
        pager.asks_kept = False
        for invocation, keys in zip(page, pager.keys, strict=True):
            if entry := next(filter(None, map(entries.get, keys)), None):
                self._take(_Hit(invocation, entry, False, _size_of(entry), is_kept=True))
            elif node.caches:
                pager.page.append(invocation)
            else:
                self._miss(invocation)
        if pager.page:
            self._look_up_cache(node, pager)

    def _look_up_cache(self, node: NodeState, pager: _Pager) -> None:
        pager.keys = [invocation.cache_keys() for invocation in pager.page]
        keys = [key for own in pager.keys for key in own]
        self._context.instructions.append(LookUpCache(self._evaluation, node.id, keys))

    def on_cache(self, found: CacheFound) -> None:
        pager = self.pagers[node := self._lifecycle.nodes[found.node]]
        page, pager.page = pager.page, []
        pager.resize(list(map(_size_of, found.entries.values())), _LARGEST_CACHE_PAGE)
        if pager.asks_kept:
            self._on_kept(node, page, found.entries)
            return
        for invocation, keys in zip(page, pager.keys, strict=True):
            entries = [
                (entry, position % 2 == 1)
                for position, key in enumerate(keys)
                if (entry := found.entries.get(key)) and is_kept_under(entry.outcome, key)
            ]
            if not entries:
                self._miss(invocation)
            elif not self.weight_checks.holds_back(candidates := Candidates(invocation, entries)):
                self._choose(candidates)

    def _choose(self, candidates: Candidates) -> None:
        invocation = candidates.invocation
        for entry, seeded in candidates.entries:
            if self._origins.answers(invocation, entry.outcome, seeded):
                break
        else:
            self._miss(invocation)
            return
        self._take(_Hit(invocation, entry, seeded or read_its_place(invocation, entry.outcome), _size_of(entry)))

    def _take(self, hit: _Hit) -> None:
        if hit.entry.blobs or hit.entry.frames:
            hit.invocation.move(CACHE_HIT)
            self.hits.append(hit)
            self._hit_bytes += hit.size
        else:
            self._use(hit)

    def _check_blobs(self) -> None:
        blobs: dict[str, int] = {}
        frames = 0
        for hit in self.hits:
            blobs |= hit.entry.blobs
            frames += len(hit.entry.frames)
            self._checking += 1
            if len(blobs) >= _BLOBS_PER_CHECK or self._checking >= _LARGEST_PAGE or frames >= _FRAMES_PER_TURN:
                break
        if blobs:
            self._context.instructions.append(CheckBlobs(self._evaluation, blobs))
        else:
            self.on_blobs(BlobsChecked(self._evaluation, frozenset()))

    def on_blobs(self, checked: BlobsChecked) -> None:
        """A store that fails is asked again. Taking that for a miss would draw every image anew."""
        count, self._checking, self.store_error = self._checking, 0, checked.error
        if checked.error:
            self._check_at = self._context.now + STORE_PAUSE
            return
        for _ in range(count):
            hit = self.hits.popleft()
            self._hit_bytes -= hit.size
            self._use(hit) if checked.missing.isdisjoint(hit.entry.blobs) else self._miss(hit.invocation)

    def _supersede(self, invocation: Invocation) -> None:
        if invocation in self._stale:
            self._stale.remove(invocation)
            self._lifecycle.recorder.superseded(invocation)

    def _miss(self, invocation: Invocation) -> None:
        self._supersede(invocation)
        self._lifecycle.enqueue(invocation)

    def _use(self, hit: _Hit) -> None:
        """A hit is committed as this job's own outcome."""
        invocation, entry = hit.invocation, hit.entry
        self._used = self._context.pending.number, self._pending_hits + 1 + len(entry.frames)
        self._supersede(invocation)
        invocation.node.reused += 1
        if hit.is_kept:
            self._origins.on_replay(invocation, entry.outcome)
            self._lifecycle.keep(invocation, entry.outcome)
            return
        outputs: Frame = {} if entry.frames else entry.outcome.outputs
        for packed in entry.frames:
            self._lifecycle.add_frame(invocation, frame := unpack(packed), len(packed), b"", None)
            outputs |= frame
        invocation.digest = self._origins.of_hit(invocation, entry.outcome)
        self._lifecycle.succeed(invocation, outputs, len(entry.outcome.event or b""), None, hit.seeded)


def _standing(event: bytes, invocation: Invocation) -> ItemFailed | None:
    """A failure stands only for the same inputs. An item whose image has been redone runs with the new one."""
    failure: ItemFailed = unpack(event)
    return (
        failure if pack(sorted(failure["inputs"].items())) == pack(sorted(invocation.recorded_inputs.items())) else None
    )


def _holds(outcome: Outcome, invocation: Invocation, run: int) -> bool:
    if outcome.input_hash != invocation.input_hash:
        return False
    if outcome.run == RETIRED:
        # Its assets were retired with it. The cache, which still finds it, saves them anew.
        return outcome.state == DONE and not invocation.node.descriptor.autosave
    # A generator that failed for good starts afresh in a new run.
    return outcome.state != BROKEN or outcome.run == run
