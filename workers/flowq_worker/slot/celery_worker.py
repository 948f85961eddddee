"""A slot's main process: one Celery worker with one queue and one spawned child. It never imports a node's code."""

import logging
import signal
import warnings
from typing import TYPE_CHECKING, Any

from billiard import current_process
from celery import signals
from celery.exceptions import SecurityWarning
from celery.worker import state
from celery.worker.consumer import Consumer
from kombu import Queue

from flowq.bus.celery_app import make_app
from flowq.bus.connection import Bus
from flowq.bus.queues import TASK, queue_of
from flowq.protocol.logs import configure_logs
from flowq.protocol.workers import WorkerSetup
from flowq_worker.slot.celery_tasks import ItemsFailed
from flowq_worker.slot.recycling import POOL_LIMIT
from flowq_worker.slot.remote_control import restrict_remote_control
from flowq_worker.slot.shared_state import semaphore_prefix
from flowq_worker.slot.watchdog import Watchdog

if TYPE_CHECKING:
    from flowq_worker.language.slots import Watchdogs

log = logging.getLogger(__name__)


class _QuickConsumer(Consumer):
    """Shortens two waits that Celery has no setting for. A custom consumer is its documented way to do that."""

    def ensure_connected(self, conn: Any) -> Any:
        """Left alone, Celery waits up to half a minute between tries, long after Redis is back."""
        return conn.ensure_connection(
            interval_start=0.25, interval_step=0, interval_max=0.25, callback=state.maybe_shutdown
        )

    def register_with_event_loop(self, hub: Any) -> None:
        """Left alone, Celery looks for a dead child only every five seconds. A lost connection clears its timers."""
        super().register_with_event_loop(hub)
        hub.call_repeatedly(0.25, self.pool.maintain_pool)


def main() -> None:
    setup = WorkerSetup.inherited()
    configure_logs(setup.json_logs, slot=setup.name)
    bus = Bus(setup.redis_url, setup.namespace)
    serve(setup, bus, Watchdog(setup, bus, state), pool_cls="prefork", concurrency=1)


def serve(setup: WorkerSetup, bus: Bus, watchdog: "Watchdog | Watchdogs", **pool: object) -> None:
    """Run the Celery worker, with these options for its pool."""
    # Rented hosts run everything as root, and the risk that Celery warns of is pickle, which is never accepted.
    warnings.simplefilter("ignore", SecurityWarning)
    # At every lost connection, about a setting that is already made. Celery overrides any warnings filter for it.
    logging.getLogger("py.warnings").addFilter(lambda record: "CPendingDeprecationWarning" not in record.getMessage())
    # It logs a dead child with a traceback of the pool's own code. `on_failure` says it in a line.
    logging.getLogger("celery.worker.request").addFilter(lambda record: "WorkerLostError" not in record.getMessage())
    # So that `clean_up_slot` can find the pool's semaphores. billiard has no public way to name them.
    current_process()._config["semprefix"] = f"/{semaphore_prefix(setup.folder)}"  # type: ignore[attr-defined]
    app = make_app(bus)
    app.events.dispatcher_cls = "flowq_worker.slot.celery_events:BackgroundDispatcher"
    app.conf.update(
        imports=["flowq_worker.slot.celery_tasks"],
        task_queues=[Queue(queue_of(name), no_declare=True) for name in setup.thread_slots or [setup.name]],
        worker_max_memory_per_child=POOL_LIMIT,
    )

    def on_ready(**_: Any) -> None:
        # Celery's own warm shutdown has no deadline and ignores cancellation.
        signal.signal(signal.SIGTERM, lambda *_: watchdog.drain())
        watchdog.consuming()

    def on_received(request: Any, **_: Any) -> None:
        if request.type == TASK:
            watchdog.received(request.args[0])

    def on_failure(task_id: str, exception: BaseException, **_: Any) -> None:
        if not isinstance(exception, ItemsFailed):
            log.warning("The process that ran the task %s has died: %s", task_id, exception)
            watchdog.crashed(task_id, str(exception))

    signals.worker_ready.connect(on_ready, weak=False)
    signals.task_received.connect(on_received, weak=False)
    signals.task_failure.connect(on_failure, weak=False)
    signals.task_revoked.connect(lambda request, **_: watchdog.revoked(request.id), weak=False)
    restrict_remote_control(watchdog.drain)
    watchdog.start()
    app.set_current()
    app.set_default()
    worker: Any = app.Worker(
        hostname=f"flowq@{setup.name}",
        consumer_cls=_QuickConsumer,
        loglevel="WARNING",
        quiet=True,
        without_mingle=True,
        without_gossip=True,
        **pool,
    )
    worker.start()
