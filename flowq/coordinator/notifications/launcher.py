"""Starts the process that delivers notifications, on a farm that has any."""

import json
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

from flowq.settings import Settings
from flowq.store import jobs
from flowq.store.database import Database, Unavailable

log = logging.getLogger("flowq.coordinator")

_COMMAND = [sys.executable, "-P", "-c", "from flowq.coordinator.notifications.delivery import main; main()"]
_RESTART_SECONDS = 5.0
_FIRST_ATTEMPT_SECONDS = 4.0


class DeliveryLauncher:
    """Keeps that process running, from the first job that has an address.

    Unlike a coordinator's other children, it outlives the coordinator until nothing is left to deliver. So it does not
    matter whether a farm is killed or ends just as its job stops, and a slow receiver keeps no farm up.
    """

    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings, self._database, self._lock = settings, database, threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._started_at: float | None = None
        self._has_looked = False

    def look(self) -> None:
        """For what an earlier leader has left."""
        with suppress(*Unavailable), self._database.read() as connection:
            self._has_looked, is_needed = True, jobs.any_notifies(connection)
            self.keep_running(is_needed)

    def keep_running(self, is_needed: bool) -> None:
        """It is called after each commit and listing, and costs nothing unless the process has ever been needed."""
        if self._started_at is None and not is_needed:
            return
        with self._lock:
            is_due = self._started_at is None or time.monotonic() - self._started_at > _RESTART_SECONDS
            if is_due and (self._process is None or self._process.poll() is not None):
                self._start()

    def _start(self) -> None:
        self._started_at = time.monotonic()
        fields = {"home", "namespace", "database_url", "lease_seconds", "log_format", "notify_secret"}
        setup = json.dumps(self._settings.model_dump(mode="json", include=fields))
        try:
            self._process = subprocess.Popen(
                _COMMAND,
                env={**os.environ, "FLOWQ_DELIVERY_SETUP": setup},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        except OSError as error:
            log.warning("The process that sends notifications cannot start (%s). It is tried again.", error)

    def close(self, is_alone: bool) -> None:
        """Gives a new notification a moment, since the end of this process may be the end of its container or host.

        `is_alone` is false for a standby. An embedded farm that is started for one request may end before it has led.
        """
        if is_alone and not self._has_looked:
            self.look()
        if (process := self._process) is None:
            return
        from flowq.store import notifications

        assert process.stdin
        process.stdin.close()
        deadline = time.monotonic() + _FIRST_ATTEMPT_SECONDS
        with suppress(*Unavailable), self._database.read() as connection:
            while notifications.has_untried(connection) and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.05)
            if not notifications.earliest(connection, 1):
                process.kill()
                process.wait()
