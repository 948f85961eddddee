"""A run's work for servers: it moves as their inventories change, and says what it waits for, or is refused."""

import difflib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import PurePosixPath
from typing import cast

from flowq.coordinator.core.invocations.invocation import Invocation
from flowq.coordinator.core.lifecycle.lifecycle import Lifecycle
from flowq.coordinator.core.runs.unmet_requirements import worker_options
from flowq.coordinator.core.slots.registry import Slot, SlotRegistry
from flowq.placement.queues import ReadyQueue
from flowq.protocol.servers import MOST_NAMED, Need, in_words

_REFUSED_PER_TURN = 512
_MOST_STUCK, _MOST_STUCK_BYTES = 100_000, 128 << 20
_MOST_PAUSED_NAMED = 2
_MOST_HINTS = 5
"""Each searches thousands of names."""


class ServerWork:
    """Looks after the invocations of one run that need a server."""

    def __init__(self, lifecycle: Lifecycle, registry: SlotRegistry) -> None:
        self._lifecycle, self._registry, self._context = lifecycle, registry, lifecycle.context
        self._matches, self._began = lifecycle.matches, lifecycle.context.wall
        self._hints: dict[Need, str] = {}
        self._lacks: list[str] = []
        self._lacking_for: object = None

    def advance(self) -> None:
        if self._matches.inventories is not self._registry.servers.inventories:
            self._matches.update(self._registry.servers.inventories)
            self._requeue()
        if self._context.leadership.closed:
            for queue in [queue for queue in self._lifecycle.share.queued if self._can_never_run(queue)]:
                for _ in range(min(queue.waiting, _REFUSED_PER_TURN)):
                    invocation = cast(Invocation, queue.head)
                    self._lifecycle.refuse(invocation, self._refusal(invocation, queue))

    def _requeue(self) -> None:
        share = self._lifecycle.share
        for node in dict.fromkeys(queue.node for queue in share.queued if queue.requirements.server):
            self._lifecycle.nodes[node].requeue(share, self._context.now)
        if spent := [key for key, q in share.queues.items() if q.requirements.server and not (q.waiting or q.running)]:
            for key in spent:
                del share.queues[key]
            self._context.scheduler.forget_unused_pools()

    def _can_never_run(self, queue: ReadyQueue) -> bool:
        """No other slot can join, and each server has been asked since the run began.

        What one of them has had in this run may be back after its next restart, so that is waited for.
        """
        if (server := queue.requirements.server) is None or server.inventories or server.was_met:
            return False
        slots = [slot for slot in self._registry.slots.values() if slot.placement.has_tags(queue.requirements.tags)]
        return self._registry.is_complete and all(self._is_fresh(slot, server.engine) for slot in slots)

    def _is_fresh(self, slot: Slot, engine: str) -> bool:
        if not slot.servers or (status := slot.servers.statuses.get(engine)) is None or status.away:
            return False
        return status.read_at >= self._began and status.inventory in self._matches.inventories

    def _refusal(self, invocation: Invocation, queue: ReadyQueue) -> str:
        assert invocation.wants
        (server, missing, scattered), resume = self._matches[invocation.wants], f"flowq resume {self._lifecycle.job.id}"
        if not missing:
            tags = queue.requirements.tags
            return (
                f"Not run, since this farm has no slot tagged {', '.join(sorted(tags))}. "
                f"Run the command again with {worker_options(tags)}, or `{resume}` with that."
            )
        return (
            f"Not run, since no {server.engine} server has {in_words(missing)}{' together' * scattered}."
            f"{self._hint(missing)} Install what is missing, then `{resume}`."
        )

    def _hint(self, missing: Collection[Need]) -> str:
        """For a name that is mistyped, or that lacks its folder."""
        need = next(iter(missing))
        if need not in self._hints and len(self._hints) < _MOST_HINTS:
            names = {name for each in self._matches.inventories.values() for name in each.has.get(need.kind, ())}
            stems = {_stem(name): name for name in sorted(names)}
            near = [] if need.name in names else difflib.get_close_matches(_stem(need.name), stems, 1, 0.7)
            self._hints[need] = stems[near[0]] if near else ""
        if not (nearest := self._hints.get(need)):
            return ""
        return f' The nearest{" to the first" * (len(missing) > 1)} is "{nearest:.200}".'

    def extra_window(self) -> int:
        """Room for the items that no server can take, so that later ones reach the servers that could take those."""
        if not self._matches.is_used:
            return 0
        states = (state for slot in self._registry.servers.slots.values() for state in slot.placement.servers.values())
        if not any(state.is_usable for state in states):
            return 0
        able, options = self._context.scheduler.able, self._lifecycle.job.options
        stuck = [
            queue
            for queue in self._lifecycle.share.queued
            if queue.requirements.server and not able(queue.requirements)
        ]
        size = max((queue.head.size for queue in stuck), default=1)
        items = min(
            sum(queue.waiting for queue in stuck), _MOST_STUCK, _MOST_STUCK_BYTES // size, options.max_pending_keys // 4
        )
        return items - items % max(options.window // 8, 1)

    def reasons(self) -> Iterator[str]:
        """In words that follow "Waiting for"."""
        if not self._matches.is_used:
            return
        queues = [
            q for q in self._lifecycle.share.queues.values() if q.requirements.server and (q.waiting or q.running)
        ]
        if queues:
            yield from self._paused(queues)
            stuck = {q: q.waiting for q in queues if (server := q.requirements.server) and not server.inventories}
            # Finding what they lack goes through all of them.
            if (state := (stuck, self._matches.inventories.keys())) != self._lacking_for:
                self._lacking_for, self._lacks = state, list(self._lacking(stuck))
            yield from self._lacks

    def _paused(self, queues: list[ReadyQueue]) -> Iterator[str]:
        """Also while other slots do the work, since a server that stays down costs time and rent."""
        needs = {(server.engine, queue.requirements.tags) for queue in queues if (server := queue.requirements.server)}
        paused = {
            name: trouble
            for name, slot in sorted(self._registry.servers.slots.items())
            for engine, trouble in slot.troubles.items()
            if any(engine == wanted and slot.placement.has_tags(tags) for wanted, tags in needs)
        }
        if len(paused) > _MOST_PAUSED_NAMED:
            [(trouble, _)] = Counter(paused.values()).most_common(1)
            yield f"the servers of {len(paused)} slots, which are paused. `flowq workers` lists them. {trouble}"
        else:
            yield from (
                f"the server of {name}, which is paused until it is back. {why}" for name, why in paused.items()
            )

    def _lacking(self, stuck: Collection[ReadyQueue]) -> Iterator[str]:
        nodes = (self._lifecycle.nodes[node] for node in dict.fromkeys(queue.node for queue in stuck))
        waiting = dict.fromkeys(
            each.wants for node in nodes for each in node.invocations.values() if each.queue in stuck
        )
        missing: dict[tuple[str, bool], dict[Need, None]] = {}
        for server, needs, scattered in (self._matches[wants] for wants in waiting if wants):
            named = missing.get((server.engine, scattered), {})
            # What must be together on one server is named for one item only.
            if needs and len(named) <= (0 if scattered else MOST_NAMED):
                missing[server.engine, scattered] = named | dict.fromkeys(needs)
        for (engine, scattered), named in missing.items():
            yield (
                f"a {engine} server that has {in_words(named)}{' together' * scattered}."
                f"{self._hint(named)} Install what is missing on one, and the work goes on by itself."
            )


def _stem(name: str) -> str:
    return PurePosixPath(name).stem.lower()
