"""Asks idle slots to free their models. The request is a Celery task, so it runs on the thread that has them.

The coordinator takes no part. It learns from the slots' heartbeats what they hold.
"""

import secrets
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Literal, NamedTuple

from flowq.bus.connection import Bus
from flowq.bus.heartbeats import Heartbeats
from flowq.bus.queues import UNLOAD, queue_key
from flowq.bus.sending import envelope
from flowq.protocol.tasks import Heartbeat, decode_heartbeat
from flowq.protocol.values import pack, unpack

_SETTLING_SECONDS = 2.0
"""A slot that has only just ended its work takes a heartbeat or two to say so."""
_ANSWER_SECONDS = 30


class Answer(NamedTuple):
    outcome: Literal["unloaded", "busy", "failed"]
    models: list[str] = []  # noqa: RUF012
    error: str | None = None


_BUSY = Answer("busy")
_SILENT = Answer("failed", [], "It did not answer. See its log: it may be cut off, or run an earlier flowq.")


def _answers_key(bus: Bus, request: str) -> str:
    return bus.key(f"unloaded:{request}")


def ask(bus: Bus, slots: Collection[str]) -> dict[str, Answer]:
    request, began = secrets.token_hex(16), time.monotonic()
    answers = dict.fromkeys(slots, _BUSY)
    # Each slot's time in nodes when it was asked, by which both sides can tell whether it has worked since.
    asked_at: dict[str, float] = {}
    while (waited := time.monotonic() - began) < _ANSWER_SECONDS:
        undecided = (_SILENT, _BUSY) if waited < _SETTLING_SECONDS else (_SILENT,)
        if not (open_slots := [slot for slot, answer in answers.items() if answer in undecided]):
            break
        for slot, beat in _heartbeats(bus, open_slots).items():
            if beat.seconds.busy == asked_at.get(slot):
                continue
            if answers[slot] == _SILENT:
                answers[slot] = _BUSY  # A task came first, and the request waits behind it in vain.
            elif beat.state == "ready" and not beat.tasks:
                answers[slot], asked_at[slot] = _SILENT, beat.seconds.busy
                _send(bus, slot, request, beat.seconds.busy)
        time.sleep(0.05)
        for packed in bus.redis.lpop(_answers_key(bus, request), len(slots)) or ():
            slot, *answer = unpack(packed)
            answers[slot] = Answer(*answer)
    return answers


def _heartbeats(bus: Bus, slots: Collection[str]) -> dict[str, Heartbeat]:
    readable, heartbeats = {}, Heartbeats(bus).all()
    for slot in slots:
        with suppress(KeyError, ValueError, TypeError):
            readable[slot] = decode_heartbeat(heartbeats[slot])
    return readable


def _send(bus: Bus, slot: str, request: str, busy_seconds: float) -> None:
    headers = {"task": UNLOAD, "shadow": None, "argsrepr": "", "origin": "flowq unload"}
    bus.redis.lpush(queue_key(bus, slot), envelope(slot, secrets.token_hex(16), [request, busy_seconds], headers))


def answer(bus: Bus, request: str, slot: str, given: Answer) -> None:
    key = _answers_key(bus, request)
    with bus.redis.pipeline() as pipe:
        pipe.rpush(key, pack([slot, *given])).expire(key, 2 * _ANSWER_SECONDS).execute()
