"""Celery as flowq uses it: a transport that may lose or repeat a task, since the coordinator owns delivery."""

from urllib.parse import quote

from celery import Celery

from flowq.bus import transport
from flowq.bus.connection import Bus
from flowq.bus.queues import broker_prefix


def make_app(bus: Bus) -> Celery:
    app = Celery("flowq", set_as_current=False, fixups=[])
    label = quote(str(bus.address), safe=":,")
    app.conf.update(
        broker_transport="flowq.bus.transport:Transport",
        # Only for show, since the transport knows the way. They win over a CELERY_BROKER_URL of some other program.
        broker_read_url=label,
        broker_write_url=label,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        broker_transport_options={
            **transport.options_for(bus),
            "global_keyprefix": broker_prefix(bus),
            "socket_timeout": 10,
            "socket_connect_timeout": 5,
            "priority_steps": [0],
            # The coordinator finds lost tasks. Celery's own record of them would cost two round trips for each.
            "ack_emulation": False,
        },
        task_serializer="msgpack",
        accept_content=["msgpack", "json"],
        task_ignore_result=True,
        task_acks_late=False,
        task_publish_retry=False,
        # One task runs and one waits in the worker. Until that one is claimed, the coordinator can take it back.
        worker_prefetch_multiplier=1,
        worker_pool_start_method="spawn",
        worker_proc_alive_timeout=600,
        worker_lost_wait=0.1,
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_hijack_root_logger=False,
        worker_redirect_stdouts=False,
    )
    return app
