"""The names under which Celery knows flowq's tasks and the slots' queues."""

from flowq.bus.connection import Bus

TASK = "flowq.invoke"
UNLOAD = "flowq.unload"


def queue_of(slot: str) -> str:
    return f"slot.{slot}"


def broker_prefix(bus: Bus) -> str:
    return bus.key("celery:")


def queue_key(bus: Bus, slot: str) -> str:
    """Of the Redis list that is the slot's queue."""
    return broker_prefix(bus) + queue_of(slot)
