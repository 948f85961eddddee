"""The core's instructions for Redis. Each is tried once."""

import json
import logging
from dataclasses import dataclass
from typing import Self

from flowq.bus.channels import RedisChannels
from flowq.bus.claims import Claims
from flowq.bus.connection import Bus, BusError, failure_text
from flowq.bus.events import Events
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.obstacles import Obstacles
from flowq.bus.reports import Reports
from flowq.bus.sending import Sender
from flowq.coordinator.core.events import (
    CoreEvent,
    Established,
    RedisDone,
    RedisFailed,
    ReportsRead,
    Surveyed,
    Withdrawn,
)
from flowq.coordinator.core.instructions import (
    AnswerOpenCalls,
    CleanUp,
    Establish,
    Publish,
    PublishView,
    ReadReports,
    RedisInstruction,
    RemoveChannels,
    SendTasks,
    Survey,
    Trim,
    Withdraw,
)
from flowq.protocol.calls import encode_open_calls
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.servers import Inventory, decode_inventory

log = logging.getLogger(__name__)

_READ_SECONDS = 0.25


@dataclass(frozen=True)
class LeaderBus:
    """All that a leader uses of Redis, under its epoch."""

    epoch: int
    claims: Claims
    reports: Reports
    heartbeats: Heartbeats
    events: Events
    channels: RedisChannels
    sender: Sender
    obstacles: Obstacles

    @classmethod
    def on(cls, bus: Bus, epoch: int) -> Self:
        claims = Claims(bus)
        return cls(
            epoch,
            claims,
            Reports(bus),
            Heartbeats(bus),
            Events(bus),
            RedisChannels(bus),
            Sender(bus, claims),
            Obstacles(bus),
        )

    def carry_out(self, instruction: RedisInstruction) -> CoreEvent | None:
        """Raises Fenced when another coordinator leads."""
        try:
            return self._carry_out(instruction)
        except BusError as error:
            return RedisFailed(instruction, failure_text(error))

    def _carry_out(self, instruction: RedisInstruction) -> CoreEvent | None:
        match instruction:
            case ReadReports(cursor, count):
                page = self.reports.read(cursor, _READ_SECONDS, count)
                return ReportsRead(page.cursor, page.reports, len(page.reports) < count, page.bytes)
            case SendTasks(tasks):
                self.sender.send(self.epoch, tasks)
                return None
            case Survey():
                return self._survey(instruction)
            case Establish(running):
                return Established(self.claims.establish(self.epoch, running))
            case Withdraw(unclaimed, regardless):
                claimed = self.claims.take_back(self.epoch, unclaimed) if unclaimed else set()
                claimed |= self.claims.remove(self.epoch, regardless) if regardless else set()
                return Withdrawn(frozenset(claimed))
            case Publish(events, ended):
                self.events.publish(events, ended)
            case Trim(cursor, spent):
                self.reports.trim(self.epoch, cursor, spent)
            case PublishView(view):
                self.heartbeats.publish_view(view.model_dump_json())
            case AnswerOpenCalls(token, calls):
                self.reports.answer(token, encode_open_calls(calls))
            case RemoveChannels(jobs):
                for job in jobs:
                    self.channels.remove(job)
            case CleanUp(gone, open_tasks, alive, catalogs):
                # First, since it is fenced.
                self.claims.remove(self.epoch, sorted(self.claims.tasks() - set(open_tasks)))
                if gone:
                    self.heartbeats.remove(*gone)
                self.sender.clean_up(alive)
                self.heartbeats.clean_up(set(catalogs))
        return RedisDone(instruction)

    def _survey(self, survey: Survey) -> Surveyed:
        announced = {name: self.heartbeats.catalog(name) for name in survey.catalogs}
        catalogs = {name: _descriptors(catalog) for name, catalog in announced.items() if catalog is not None}
        restarted = self.reports.is_behind(survey.cursor)
        contents = {name: self.heartbeats.catalog(name) for name in survey.inventories}
        inventories = {name: _inventory(content) for name, content in contents.items() if content is not None}
        return Surveyed(self.claims.known_epoch(), self.heartbeats.all(), catalogs, restarted, inventories)


def _inventory(content: bytes) -> Inventory:
    try:
        return decode_inventory(content)
    except (ValueError, TypeError) as error:
        log.warning("Ignored a server's inventory: %.200s", error)
        return Inventory({})


def _descriptors(catalog: bytes) -> list[Descriptor]:
    try:
        return [Descriptor.model_validate(fields) for fields in json.loads(catalog)]
    except (ValueError, TypeError) as error:
        log.warning("Ignored a worker's descriptors: %.200s", error)
        return []
