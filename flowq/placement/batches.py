"""How many invocations share a call, learnt from what slots report and kept from job to job.

A built-in generator starts with single items and doubles its batch for as long as that makes an item quicker and the
card has room. Any other node gets the size that it asks for, until a batch runs out of memory.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from statistics import median
from typing import Generic, TypeVar

from flowq.placement.queues import BatchKind, ReadyQueue
from flowq.placement.slots import PlacedTask, SlotState
from flowq.protocol.tasks import Report

_GAIN = 1.05
"""A larger batch must be this much quicker for each item: it costs memory, and more is lost with its slot."""

_FEWEST_SAMPLES = 3
_MOST_SAMPLES = 9
"""Two sizes are measured until the difference is clear of the noise, but no more often than this."""

_CLEAR = 0.2
"""A few samples can agree by chance, so they settle only a difference that is at least this large."""

_FIRST_REVIEW = 100
"""After this many tasks the other sizes are measured anew, and then ever more rarely, so that no fluke lasts."""

_FULL = 0.92
"""Of a card's memory. The rest is left for fragmentation."""

_ITEM_PART = 0.15
"""While one size alone is measured, weights cannot be told from items. This part is then taken to be the items'."""

_REMEMBERED = 4096
_WARMED_UP = 256

_Value = TypeVar("_Value")


class _Recent(Generic[_Value]):
    """Makes a value for each new key, and forgets the least recently used."""

    def __init__(self, make: Callable[[], _Value]) -> None:
        self._make = make
        self._values: OrderedDict[Hashable, _Value] = OrderedDict()

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, key: Hashable) -> _Value:
        if (value := self._values.get(key)) is None:
            value = self._values[key] = self._make()
            if len(self._values) > _REMEMBERED:
                self._values.popitem(last=False)
        self._values.move_to_end(key)
        return value


class _Memory:
    """Which sizes fit on a card."""

    def __init__(self) -> None:
        self.limit: int | None = None
        self.shares: dict[int, float] = {}
        """Of the card's memory, by size."""

    def fits(self, size: int) -> bool:
        known = sorted(self.shares)
        if not known or size <= known[-1]:
            return True
        largest, share = known[-1], self.shares[known[-1]]
        # Models come and go beside this one, and can hide the growth between any two sizes.
        slopes = [(share - self.shares[other]) / (largest - other) for other in known[:-1]]
        each = max(0, *slopes) if slopes else _ITEM_PART * share / largest
        return share + each * (size - largest) <= _FULL


class _Throughput:
    """The latest seconds for an item, by the size of its batch."""

    def __init__(self) -> None:
        self._samples: dict[int, deque[float]] = {}
        self._count, self._review_at = 0, _FIRST_REVIEW

    def add(self, size: int, seconds: float) -> None:
        self._samples.setdefault(size, deque(maxlen=_MOST_SAMPLES)).append(seconds)
        self._count += 1
        if self._count == self._review_at:
            self._review_at *= 4
            self._samples = {size: self._samples[size]}

    def seconds(self, size: int) -> float | None:
        return median(samples) if (samples := self._samples.get(size)) else None

    def choose(self, most: int, memory: _Memory) -> int:
        """The best size, or one that must be measured before that is known."""
        size = 1
        while size < most and memory.fits(larger := min(2 * size, most)):
            few, many = self._samples.get(size, ()), self._samples.get(larger, ())
            if len(few) < _FEWEST_SAMPLES:
                return size
            if len(many) < _FEWEST_SAMPLES:
                return larger
            excess = math.log(median(few) / median(many) / _GAIN)
            error = math.hypot(_error(list(few)), _error(list(many)))
            if abs(excess) < max(3 * error, _CLEAR) and min(len(few), len(many)) < _MOST_SAMPLES:
                return size if len(few) <= len(many) else larger
            if excess <= error:
                break
            size = larger
        return size


def _error(samples: list[float]) -> float:
    """The relative standard error of their median, estimated so that one stray sample does not count."""
    middle = median(samples)
    deviation = sorted(abs(sample - middle) for sample in samples)[(len(samples) + 1) // 2]
    return 1.8 * deviation / middle / math.sqrt(len(samples))


class BatchSizes:
    """The size of a batch, for each node type, model, kind of batch and kind of card."""

    def __init__(self) -> None:
        self._memory, self._throughput = _Recent(_Memory), _Recent(_Throughput)

    def choose(self, slot: SlotState, queue: ReadyQueue, kind: BatchKind) -> tuple[int, float | None]:
        """Also returns the seconds for an item in such a batch, if they have been measured."""
        memory = self._memory[key := _key(slot, queue, kind)]
        most = min(queue.max_batch, memory.limit or queue.max_batch)
        if queue.requirements.server:  # The slot queues the next item there while one runs, so a batch gains nothing.
            return 1, None
        if not queue.learns_batch:
            return most, None
        throughput = self._throughput[key, kind.effort]
        size = throughput.choose(most, memory)
        return size, throughput.seconds(size)

    def measure(self, task: PlacedTask, kind: BatchKind, report: Report) -> None:
        slot, size = task.slot, report.batch
        memory = self._memory[key := _key(slot, task.queue, kind)]
        if report.batch_limit > 0:
            memory.limit = min(report.batch_limit, memory.limit or report.batch_limit)
            return
        if not (task.queue.learns_batch and report.succeeded and 0 < size <= task.queue.max_batch):
            return
        if report.memory_share > 0:
            memory.shares[size] = report.memory_share
        if report.load_seconds or len(slot.warmed_up) >= _WARMED_UP:
            slot.warmed_up.clear()
        # The first call of each shape tunes or compiles its kernels, and a LoRA is loaded within the call.
        is_warm = (shape := (key, size)) in slot.warmed_up and not task.changes_loras
        slot.warmed_up.add(shape)
        is_whole = report.succeeded % size == 0 and report.seconds > 0
        if is_warm and is_whole:
            self._throughput[key, kind.effort].add(size, report.seconds / report.succeeded)


def _key(slot: SlotState, queue: ReadyQueue, kind: BatchKind) -> Hashable:
    """A slot's tags name its card."""
    requirements = queue.requirements
    return (requirements.node_type, requirements.revision, queue.model, kind.shape, slot.tags, slot.vram_gb)
