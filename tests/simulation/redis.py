"""Redis, as the classes of `flowq.bus` show it. test_model_of_redis.py holds this to a real server."""

import bisect
from collections import defaultdict, deque

from flowq.bus.claims import Fenced
from flowq.bus.connection import BusError
from flowq.bus.reports import ReportPage
from flowq.protocol.tasks import decode_report, encode


def _place(cursor):
    return tuple(map(int, cursor.split("-")))


class Redis:
    """It has the methods of Claims, Reports, Heartbeats, Events, RedisChannels and Sender, under the names below."""

    def __init__(self):
        self.full = False
        self._stream_clock = 1000
        self.on_report = self.on_task = self.on_events = lambda *_: None
        self.wipe()

    def wipe(self, slower_clock=False):
        self.epoch, self.claims, self.stream = 0, {}, []
        self.heartbeats, self.catalogs, self.queues, self.view = {}, {}, defaultdict(deque), None
        self._stream_clock += -1 if slower_clock else 1000
        self._entries = 0

    def _fence(self, epoch):
        if self.epoch > epoch:
            raise Fenced

    def _grow(self):
        if self.full:
            raise BusError("OOM command not allowed")

    def known_epoch(self):
        return self.epoch

    def tasks(self):
        return set(self.claims)

    def establish(self, epoch, running):
        self._fence(epoch)
        self.epoch = epoch
        for task, claim in running.items():
            self.claims.setdefault(task, [True, claim])
        return {task: claim for task, (_, claim) in self.claims.items()}

    def offer(self, epoch, tasks):
        self._fence(epoch)
        self._grow()
        for task, claim in tasks.items():
            self.claims.setdefault(task, [False, claim])

    def take_back(self, epoch, tasks, regardless=False):
        self._fence(epoch)
        claimed = {task for task in tasks if task in self.claims and self.claims[task][0]}
        for task in tasks:
            if regardless or task not in claimed:
                self.claims.pop(task, None)
        return claimed

    def remove_claims(self, epoch, tasks):
        return self.take_back(epoch, tasks, regardless=True)

    def claim(self, task):
        if task not in self.claims or self.claims[task][0]:
            return False
        self._grow()
        self.claims[task][0] = True
        return True

    def withdrawn(self, tasks):
        return {task for task in tasks if self.epoch and task not in self.claims}

    def send_report(self, report):
        self._grow()
        self._entries += 1
        self.stream.append(((self._stream_clock, self._entries), encode(report)))
        self.on_report()

    def has_reports(self, cursor):
        return bool(self.stream) and self.stream[-1][0] > _place(cursor)

    def read(self, cursor, _wait, count):
        start = bisect.bisect_right(self.stream, _place(cursor), key=lambda entry: entry[0])
        page = self.stream[start : start + count]
        last = "{}-{}".format(*page[-1][0]) if page else cursor
        return ReportPage(last, [decode_report(data) for _, data in page], sum(len(data) for _, data in page))

    def is_behind(self, cursor):
        return bool(self.stream) and self.stream[-1][0] < _place(cursor)

    def trim(self, epoch, cursor, tasks):
        self.remove_claims(epoch, tasks)
        self.stream = [entry for entry in self.stream if entry[0] > _place(cursor)]

    def beat(self, slot, heartbeat, catalog, inventories=()):
        self._grow()
        self.heartbeats[slot] = encode(heartbeat)
        self.catalogs.setdefault(heartbeat.catalog, catalog)
        for server, content in zip(heartbeat.servers, inventories, strict=True):
            if content:
                self.catalogs.setdefault(server.inventory, content)

    def all(self):
        return dict(self.heartbeats)

    def catalog(self, name):
        return self.catalogs.get(name)

    def remove_heartbeats(self, *slots):
        for slot in slots:
            self.heartbeats.pop(slot, None)

    def clean_up_catalogs(self, live):
        self.catalogs = {name: catalog for name, catalog in self.catalogs.items() if name in live}

    def publish_view(self, view):
        self._grow()
        self.view = view

    def publish(self, events, _ended):
        self._grow()
        self.on_events(events)

    def remove_channels(self, _job):
        pass

    def send_tasks(self, epoch, tasks):
        self.offer(epoch, {task.id: claim for claim, task in tasks})
        for claim, task in tasks:
            self.on_task(claim.slot, encode(task))

    def clean_up_queues(self, live):
        for slot in [slot for slot in self.queues if slot not in live]:
            del self.queues[slot]


class Connection:
    """One client's view of Redis, as one of flowq's classes. A call may fail before it takes effect, or after."""

    def __init__(self, world, redis, is_cut, **renamed):
        self._world, self._redis, self._is_cut, self._renamed = world, redis, is_cut, renamed

    def __getattr__(self, name):
        method = getattr(self._redis, self._renamed.get(name, name))

        def call(*arguments):
            if self._is_cut() or self._world.strikes("Redis call fails"):
                raise BusError("Connection refused")
            answer = method(*arguments)
            if self._world.strikes("Redis answer lost"):
                raise BusError("Timeout reading from socket")
            return answer

        setattr(self, name, call)
        return call
