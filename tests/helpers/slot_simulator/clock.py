"""Simulated time."""

import heapq
import math
from itertools import count


class Clock:
    """Runs actions in the order of their times, and of their scheduling where those are equal."""

    def __init__(self, now):
        self.now = now
        self._actions, self._order = [], count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._actions, (time, next(self._order), action, arguments))

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def advance(self, latest):
        """Go to the next actions' time and run them, or to `latest` if that is sooner."""
        self.now = max(self.now, min(self._actions[0][0] if self._actions else math.inf, latest))
        while self._actions and self._actions[0][0] <= self.now:
            _, _, action, arguments = heapq.heappop(self._actions)
            action(*arguments)
