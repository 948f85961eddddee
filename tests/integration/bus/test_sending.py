"""flowq writes Celery's messages itself, so they are held to those that Celery writes."""

import base64
import json
import subprocess
import sys
from contextlib import closing
from unittest import mock

import pytest

from flowq.bus.celery_app import make_app
from flowq.bus.claims import Claims, Fenced
from flowq.bus.connection import Bus
from flowq.bus.queues import TASK, queue_key, queue_of
from flowq.bus.sending import Sender
from flowq.protocol.tasks import Claim, Task, TaskInvocation, encode
from flowq_worker.slot import celery_events
from flowq_worker.slot.celery_events import BackgroundDispatcher
from servers import wait_for


@pytest.fixture
def bus(valkey):
    with closing(Bus(valkey.url, "default")) as bus:
        yield bus


def addressed(slot, task_id):
    item = TaskInvocation((7,), b"", 1, {"prompt": "a héron"}, 0, b"")
    names = {"id": task_id, "job": 'nuit "étoilée"', "node": "paint", "node_type": "ops.Paint", "model": ""}
    task = Task(**names, seed=0, roots=None, key_length=1, timeout=None, budget=1, invocations=[item])
    return Claim(slot, task.job, task.node, [item.trail]), task


def queued(bus, slot):
    """In the order in which a slot takes them."""
    return [json.loads(message) for message in reversed(bus.redis.lrange(queue_key(bus, slot), 0, -1))]


def test_a_message_is_what_celery_would_have_sent(bus):
    claim, task = addressed("gpu0", "a" * 32)
    Sender(bus, Claims(bus)).send(1, [(claim, task)])
    shown = {"shadow": task.node_type, "argsrepr": f"job={task.job} node=paint key=[7]", "kwargsrepr": "{}"}
    with make_app(bus) as app, app.connection_for_write() as connection:
        message = app.amqp.create_task_message(task.id, TASK, (encode(task),), ignore_result=True, **shown)
        route = {"exchange": "", "exchange_type": "", "routing_key": queue_of("gpu0")}
        app.amqp.send_task_message(app.amqp.Producer(connection, auto_declare=False), TASK, message, **route)

    ours, celerys = queued(bus, "gpu0")

    assert ours["properties"].pop("delivery_tag") != celerys["properties"].pop("delivery_tag")
    assert ours == celerys


def test_tasks_reach_their_own_slots_in_order_and_can_be_claimed(bus):
    Sender(bus, Claims(bus)).send(1, [addressed("gpu0", "a"), addressed("gpu1", "b"), addressed("gpu0", "c")])

    assert [[each["headers"]["id"] for each in queued(bus, slot)] for slot in ("gpu0", "gpu1")] == [["a", "c"], ["b"]]
    assert all(map(Claims(bus).claim, "abc"))


def test_a_deposed_leader_queues_nothing(bus):
    Claims(bus).establish(2, {})

    with pytest.raises(Fenced):
        Sender(bus, Claims(bus)).send(1, [addressed("gpu0", "a")])

    assert (queued(bus, "gpu0"), Claims(bus).tasks()) == ([], set())


def test_the_coordinator_does_not_import_celery():
    code = "import sys, flowq.coordinator.service; print(sorted({'celery', 'kombu'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_the_events_of_quick_tasks_share_messages_and_all_arrive_in_order(bus):
    app, batches = make_app(bus), []
    with bus.redis.pubsub(ignore_subscribe_messages=True) as listener, app.connection_for_write() as connection:
        listener.psubscribe("*task.multi")
        listener.get_message(timeout=60)
        dispatcher = BackgroundDispatcher(connection, app=app, hostname="slot")
        for number in range(300):
            dispatcher.send("task-started", uuid=number)

        def all_have_come():
            while message := listener.get_message():
                batches.append(json.loads(base64.b64decode(json.loads(message["data"])["body"])))
            return sum(map(len, batches)) >= 300

        wait_for(all_have_come, 60)
    assert [event["uuid"] for batch in batches for event in batch] == list(range(300))
    assert len(batches) < 100


def test_task_events_that_nobody_has_asked_for_wake_no_thread(bus):
    app = make_app(bus)
    with app.connection_for_write() as connection, mock.patch.object(celery_events._unsent, "put_nowait") as wake:
        dispatcher = BackgroundDispatcher(connection, app=app, hostname="slot", groups=["worker"])
        dispatcher.send("task-started", uuid=1)
        assert wake.call_count == 0

        dispatcher.groups.add("task")  # As Flower's `enable_events` does.
        dispatcher.send("task-started", uuid=2)
        assert wake.call_count == 1
