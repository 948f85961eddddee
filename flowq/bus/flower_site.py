"""Flower on a farm's Celery. Only its health check and static files are served without the password.

Flower has no documented way to be extended. Nothing of it is patched: its application takes subclasses of its event
receiver and of its handlers.
"""

import asyncio
import logging
import os
import socket
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from flower.api.tasks import GetQueueLengths
from flower.app import Flower
from flower.events import Events
from flower.options import options
from flower.urls import settings
from flower.views import BaseHandler
from flower.views.broker import BrokerView
from flower.views.monitor import Metrics
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop, PeriodicCallback
from tornado.web import HTTPError

from flowq.bus.celery_app import make_app
from flowq.bus.connection import Bus
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.queues import queue_key, queue_of
from flowq.protocol.farm import FarmView
from flowq.protocol.logs import redacted

log = logging.getLogger("flowq.flower")

USER = "flowq"


class _Metrics(Metrics):  # type: ignore[misc]
    def prepare(self) -> None:
        self.get_current_user()


class _NoSending(BaseHandler):  # type: ignore[misc]
    def post(self) -> None:
        self.get_current_user()
        raise HTTPError(405, "Only the coordinator sends tasks. Submit a job to it.")


class _Queues:
    """For the broker's page: the work that waits in the coordinator, and then each slot's queue of at most one task.

    Flower's own client would connect by itself, and knows at most one Sentinel.
    """

    def __init__(self, bus: Bus) -> None:
        self._bus = bus

    async def queues(self, _names: list[str]) -> list[dict[str, Any]]:
        """Flower's names lack the slots that have joined since it last inspected them."""
        lengths = await asyncio.to_thread(self._lengths)
        # At phone width Flower shows only the second of these columns.
        return [{"name": name, "messages": count, "messages_ready": count} for name, count in lengths]

    def _lengths(self) -> list[tuple[str, int | None]]:
        if (published := Heartbeats(self._bus).view()) is None:
            return [("backlog", None)]  # Without a leader it is not known, which is not 0.
        view, items = FarmView.model_validate_json(published), Counter[str]()
        for backlog in view.backlog:
            items[f"backlog.{backlog.pool or 'any'} {backlog.label or backlog.model}".strip()] += backlog.items
        with self._bus.redis.pipeline(transaction=False) as pipe:
            for slot in view.slots:
                pipe.llen(queue_key(self._bus, slot.name))
            own = zip((queue_of(slot.name) for slot in view.slots), pipe.execute(), strict=True)
        return [("backlog", items.total()), *items.most_common(), *own]


class _ShowsBacklog:
    """Makes a handler of Flower's ask `_Queues` in place of its own broker client."""

    def initialize(self, queues: _Queues) -> None:
        self._queues = queues

    def get_broker(self) -> _Queues:
        return self._queues


class _BrokerPage(_ShowsBacklog, BrokerView):  # type: ignore[misc]
    pass


class _QueueLengths(_ShowsBacklog, GetQueueLengths):  # type: ignore[misc]
    pass


class _Events(Events):  # type: ignore[misc]
    events_enable_interval = 1000
    """Milliseconds. A slot reports its tasks only once it has been asked to, so a new one should be asked soon."""

    def run(self) -> None:
        """Left alone, Flower doubles its wait after each failure, and stays blind long after an outage."""
        failure = ""
        while True:
            try:
                with self.capp.connection() as connection:
                    receiver = self.capp.events.Receiver(connection, handlers={"*": self.on_event})
                    failure = ""
                    receiver.capture(limit=None, timeout=None, wakeup=True)
            except Exception as error:
                if failure != (failure := str(error).rstrip(".")):
                    log.warning("Redis is failing (%s). Going on when it works.", failure)
                time.sleep(1)


def serve(bus: Bus, listener: socket.socket, password: str, read_only: bool, is_wanted: Callable[[], bool]) -> None:
    """Returns once `is_wanted` says no."""
    for name in [name for name in os.environ if name.startswith(("CELERY_", "FLOWER_"))]:
        del os.environ[name]  # Those of some other program on this host.
    options.basic_auth, options.read_only = [f"{USER}:{password}"], read_only
    options.tasks_columns = "name,uuid,state,args,result,received,runtime,worker"
    options.task_runtime_metric_buckets = [0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 180.0, 600.0]
    # Every start of a worker brings new slot names.
    options.purge_offline_workers = 600
    # It warns of every question that no slot answers, which is usual for a pool that has scaled to zero.
    for quiet in ("flower.inspector", "tornado.access"):
        logging.getLogger(quiet).setLevel(logging.ERROR)

    asyncio.set_event_loop(asyncio.new_event_loop())
    loop, app = IOLoop.current(), make_app(bus)
    app.set_default()
    events = _Events(app, loop, max_workers_in_memory=options.max_workers, max_tasks_in_memory=options.max_tasks)
    site: Any = Flower(capp=app, options=options, events=events, io_loop=loop, **settings)
    site.broker_uri, backlog = redacted(bus.url), {"queues": _Queues(bus)}
    handlers = [
        ("/broker", _BrokerPage, backlog),
        ("/api/queues/length", _QueueLengths, backlog),
        ("/metrics", _Metrics),
        ("/api/task/(?:apply|async-apply|send-task)/.+", _NoSending),
    ]
    site.add_handlers(".*", handlers)  # These come before Flower's own.
    listener.setblocking(False)
    HTTPServer(site).add_socket(listener)
    PeriodicCallback(lambda: None if is_wanted() else site.stop(), 200).start()
    site.start()
