"""Time, chance and the story of one simulation."""

import heapq
import random
from collections import Counter
from dataclasses import fields, is_dataclass
from itertools import count

_EPOCH = 1_800_000_000
_DELAYS = [0.01] * 16 + [0.03] * 8 + [0.1] * 4 + [0.3, 0.3, 1, 3]
"""Mostly just enough to change the order of things, so that the farm still gets work done."""


class World:
    def __init__(self, seed):
        self.dice, self.now = random.Random(seed), 1.0
        self.faults = Counter()
        self.rates = {}
        """How likely each kind of fault is, each time that it could happen. Empty once the faults have stopped."""
        self._agenda, self._order, self._story = [], count(), []

    @property
    def wall(self):
        return _EPOCH + self.now

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._agenda, (self.now + seconds, next(self._order), action, arguments))

    def run(self, seconds, until=lambda: False):
        """Returns whether the condition came true. It is looked at ten times a second."""
        end = self.now + seconds
        while self.now < end:
            if until():
                return True
            pause = min(self.now + 0.1, end)
            while self._agenda and self._agenda[0][0] <= pause:
                self.now, _, action, arguments = heapq.heappop(self._agenda)
                action(*arguments)
            self.now = pause
        return until()

    def strikes(self, kind):
        """Whether that fault happens now."""
        if self.dice.random() < self.rates.get(kind, 0):
            self.fault(kind)
            return True
        return False

    def fault(self, kind, *about):
        self.faults[kind] += 1
        self.tell("fault", kind, *about)

    def latency(self, late):
        """Of one message. `late` names the fault that holds it up."""
        longest = self.dice.choice(_DELAYS) if self.strikes(late) else 0
        return self.dice.uniform(0.0002, 0.002) + longest * self.dice.random()

    def tell(self, who, *what):
        self._story.append((self.now, who, what))

    def story(self):
        return [f"{time:9.4f} {who:8} {' '.join(map(_brief, what))}" for time, who, what in self._story]


_UNTOLD = {"spec", "workflow", "view", "heartbeats", "catalogs", "notices", "counts", "events", "inputs", "stored"}
_UNTOLD |= {"input_hash", "digest", "event", "keys", "traceback"}


def _brief(value):
    """Without what is bulky, and in an order that does not depend on the process."""
    if is_dataclass(value) or hasattr(value, "_fields"):
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        told = [(name, getattr(value, name)) for name in names if name not in _UNTOLD]
        shown = (f"{name}={_brief(part)}" for name, part in told if part or type(part) is int)
        return f"{type(value).__name__}({', '.join(shown)})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_brief(key)}: {_brief(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list | tuple | frozenset | set):
        parts = list(map(_brief, value))
        return "[" + ", ".join(sorted(parts) if isinstance(value, frozenset | set) else parts) + "]"
    if isinstance(value, bytes):
        return value.hex() if len(value) <= 12 else f"<{len(value)} bytes>"
    return f"{value:.3f}" if isinstance(value, float) else str(value)
