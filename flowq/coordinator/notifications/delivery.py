"""The process that delivers notifications. Once its pipe has closed, it ends when nothing is left to deliver."""

import asyncio
import base64
import hashlib
import json
import logging
import os
import secrets
import ssl
import stat
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import httpx

from flowq.atomic import read_or_create
from flowq.protocol.logs import configure_logs
from flowq.protocol.webhooks import SECRET_PREFIX, key_of, read_address, shown, signed_headers
from flowq.settings import Settings
from flowq.store import notifications
from flowq.store.database import Database, Unavailable
from flowq.store.notifications import Delivery

log = logging.getLogger("flowq.notify")

DELAYS = (1, 5, 30, 120, 600, 1800, 3600, 7200, 14400, 28800, 28800)
"""Seconds before each retry, which come to about a day."""
TIMEOUT = 15.0

_CLAIM_SECONDS = TIMEOUT + 5
_POLL_SECONDS = 0.5
_AT_ONCE = 32
_LONGEST_RETRY_AFTER = 3600
_WITHOUT_DATABASE_SECONDS = 3600
_GONE = 410


class Failure(NamedTuple):
    text: str
    """It holds nothing of the address or of the answer's body."""
    is_final: bool = False
    retry_after: int = 0


def _key(settings: Settings) -> bytes:
    def new() -> str:
        return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()

    return key_of(settings.notify_secret or read_or_create(settings.home / "notify-secret", new))


class Deliverer:
    """Posts each notification that is due, several at a time. Any number of these may share a database."""

    def __init__(self, settings: Settings, database: Database, delays: Sequence[float] = DELAYS) -> None:
        self._settings, self._database, self._delays = settings, database, delays
        self._tls: ssl.SSLContext = httpx.create_ssl_context()
        self._attempts: set[asyncio.Task[None]] = set()
        farm = hashlib.sha256(ascii([database.name, settings.namespace]).encode()).hexdigest()[:8]
        self._latest, self._id = settings.home / f"notify-{farm}.latest", secrets.token_hex(16)
        self._has_taken_over = False

    async def run(self, orphaned: threading.Event) -> None:
        with suppress(OSError, ValueError):
            _key(self._settings)  # So that the receiver can be given it before the job stops.
        answered_at, is_orphan = time.monotonic(), False
        self._take_over()
        while self._database.file is None or self._database.file.exists():
            if orphaned.is_set() and not is_orphan:
                is_orphan = True
                self._take_over()
            if is_orphan and self._is_relieved():
                await asyncio.gather(*self._attempts)
                return
            try:
                is_empty = await self._start_due()
            except Unavailable:
                if is_orphan and time.monotonic() - answered_at > _WITHOUT_DATABASE_SECONDS:
                    return
            else:
                answered_at = time.monotonic()
                if is_orphan and is_empty and not self._attempts:
                    return
            await asyncio.sleep(_POLL_SECONDS)

    def _take_over(self) -> None:
        """Lets this home's orphans end. They would pile up while a receiver is down, and may sign with an old secret.

        An orphan does this too, once, so it gives way only to a sender that has yet to look at all that it leaves.
        """
        self._has_taken_over = False
        with suppress(OSError):
            self._latest.write_text(self._id)
            self._has_taken_over = True

    def _is_relieved(self) -> bool:
        with suppress(OSError, ValueError):
            return self._has_taken_over and self._latest.read_text() not in ("", self._id)
        return False

    def _earliest(self) -> list[Delivery]:
        with self._database.read() as connection:
            return notifications.earliest(connection, _AT_ONCE)

    async def _start_due(self) -> bool:
        """Returns whether the outbox is empty."""
        waiting = await asyncio.to_thread(self._earliest)
        for delivery in waiting[: _AT_ONCE - len(self._attempts)]:
            until = time.time() + _CLAIM_SECONDS
            if delivery.due <= time.time() and await asyncio.to_thread(
                notifications.claim, self._database, delivery, until
            ):
                self._attempts.add(attempt := asyncio.create_task(self._attempt(delivery)))
                attempt.add_done_callback(self._attempts.discard)
        return not waiting

    async def _attempt(self, delivery: Delivery) -> None:
        failure, retry_at = await self._post(delivery), None
        about, receiver = {"job": json.loads(delivery.body)["data"]["id"]}, shown(delivery.url)
        if failure is None:
            log.info("Notified %s.", receiver, extra=about)
        elif failure.is_final or delivery.attempts >= len(self._delays):
            log.error("Gave up notifying %s: %s.", receiver, failure.text, extra=about)
        else:
            retry_at = time.time() + (delay := max(self._delays[delivery.attempts], failure.retry_after))
            log.warning("Could not notify %s: %s. Trying again in %d s.", receiver, failure.text, delay, extra=about)
        with suppress(*Unavailable):  # Its claim then runs out, and it is sent again.
            await asyncio.to_thread(
                notifications.record_attempt, self._database, delivery, failure and failure.text, retry_at
            )

    async def _post(self, delivery: Delivery) -> Failure | None:
        try:
            key = _key(self._settings)
        except (OSError, ValueError):
            return Failure("the coordinator's home folder holds no usable secret, and FLOWQ_NOTIFY_SECRET is not set")
        body, host = delivery.body.encode(), read_address(delivery.url).host
        headers = signed_headers(key, delivery.id, int(time.time()), body)
        headers |= {"Content-Type": "application/json", "User-Agent": "flowq"}
        # A proxy that is meant for the internet cannot reach this machine.
        is_local = host in ("localhost", "[::1]") or host.startswith("127.")
        try:
            async with (
                asyncio.timeout(TIMEOUT),
                httpx.AsyncClient(verify=self._tls, trust_env=not is_local, timeout=None) as client,
                client.stream("POST", delivery.url, content=body, headers=headers, follow_redirects=False) as answer,
            ):
                return None if answer.is_success else _refusal(answer)
        except TimeoutError:
            return Failure(f"it did not answer within {TIMEOUT:g} s")
        except httpx.ConnectError as error:
            return Failure(f"it could not be reached ({str(error) or 'no connection':.200})")
        except Exception as error:  # Its text may repeat the address. Whatever it is, the attempt must be counted.
            return Failure(f"the request failed ({type(error).__name__})")


def _refusal(answer: httpx.Response) -> Failure:
    status, wait = answer.status_code, answer.headers.get("retry-after", "")
    text = f"it answered {status}" + ", and redirects are not followed" * answer.is_redirect
    seconds = int(wait) if wait.isascii() and wait.isdigit() and len(wait) < 10 else 0
    return Failure(text, status == _GONE, min(seconds, _LONGEST_RETRY_AFTER))


def _wait_for_parent(orphaned: threading.Event) -> None:
    os.read(0, 1)
    if not stat.S_ISREG(os.fstat(2).st_mode):  # Whoever reads the parent's output must not be kept waiting.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    orphaned.set()


def main() -> None:
    settings, orphaned = Settings(**json.loads(os.environ.pop("FLOWQ_DELIVERY_SETUP"))), threading.Event()
    configure_logs(settings.log_format == "json")
    threading.Thread(target=_wait_for_parent, args=(orphaned,), daemon=True).start()
    database = Database(settings.database, settings.namespace, settings.lease_seconds)
    asyncio.run(Deliverer(settings, database).run(orphaned))
