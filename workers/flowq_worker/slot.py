"""A slot's main process: one Celery worker with one queue and one spawned child. It never imports a node's code."""

import signal
import warnings
from typing import Any

from celery import signals
from celery.exceptions import SecurityWarning
from celery.worker import state
from kombu import Queue

from flowq.bus.celery_app import make_app, queue_of
from flowq.bus.connection import Bus
from flowq.protocol.logs import configure_logs
from flowq.protocol.workers import WorkerSetup
from flowq_worker.task import ItemsFailed
from flowq_worker.watch import Watch


def main() -> None:
    setup = WorkerSetup.inherited()
    configure_logs(setup.json_logs, slot=setup.name)
    # Rented hosts run everything as root, and the risk that Celery warns of is pickle, which is never accepted.
    warnings.simplefilter("ignore", SecurityWarning)
    bus = Bus(setup.redis_url, setup.namespace)
    watch = Watch(setup, bus, state)
    app = make_app(bus)
    app.conf.update(
        imports=["flowq_worker.task"],
        task_queues=[Queue(queue_of(setup.name), no_declare=True)],
        worker_max_tasks_per_child=setup.max_tasks,
        worker_max_memory_per_child=int(setup.max_memory_gb * 2**20) if setup.max_memory_gb else None,
    )

    def on_ready(sender: Any, **_: Any) -> None:
        # Celery's own warm shutdown has no deadline and hears no cancellation.
        signal.signal(signal.SIGTERM, lambda *_: watch.drain())
        # Left alone, Celery looks for a dead child only every five seconds.
        sender.hub.call_repeatedly(0.25, sender.pool.maintain_pool)
        watch.consuming()

    def on_failure(task_id: str, exception: BaseException, **_: Any) -> None:
        if not isinstance(exception, ItemsFailed):
            watch.crashed(task_id, str(exception))

    signals.worker_ready.connect(on_ready, weak=False)
    signals.task_failure.connect(on_failure, weak=False)
    signals.task_revoked.connect(lambda request, **_: watch.revoked(request.id), weak=False)
    watch.start()
    app.set_current()
    app.set_default()
    worker: Any = app.Worker(
        hostname=f"flowq@{setup.name}",
        concurrency=1,
        pool_cls="prefork",
        loglevel="WARNING",
        quiet=True,
        without_mingle=True,
        without_gossip=True,
    )
    worker.start()
