"""A command's connection to the embedded farm, which it starts if none is running."""

import fcntl
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import IO, Any

from flowq.embedded.children import has_valkey
from flowq.embedded.home import SETUP, Card, file_of, name_of, servers_of
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.workers import WorkerSetup
from flowq.sdk.registry import added_definitions
from flowq.settings import Settings

_JOIN_SECONDS = 30
_LOG_BYTES = 20 << 20


@dataclass(frozen=True)
class Wish:
    """What a command wants of the embedded farm, if it is the one to start it."""

    workers: int | None = None
    tags: list[str] = field(default_factory=list)
    packs: list[str] = field(default_factory=list)
    comfyui: list[str] = field(default_factory=list)
    foreground: bool = False
    """Its log goes to this terminal, and it stops with this command."""
    errand: bool = False
    """It is only wanted for its coordinator, for a moment."""

    @property
    def record(self) -> dict[str, Any]:
        return {"workers": self.workers, "tags": self.tags, "packs": self.packs, "comfyui": self.comfyui}


def _socket_folder() -> str:
    """A socket's path must be short, and Redis URLs are simplest when it is plain."""
    base = tempfile.gettempdir()
    return tempfile.mkdtemp(prefix="flowq-", dir=base if re.fullmatch(r"[\w/.-]{1,70}", base, re.ASCII) else "/tmp")


class Attachment:
    def __init__(self, settings: Settings, wish: Wish) -> None:
        self._settings, self._wish = settings, wish
        self._process: subprocess.Popen[bytes] | None = None
        deadline = time.monotonic() + _JOIN_SECONDS
        try:
            settings.home.mkdir(parents=True, exist_ok=True, mode=0o700)
            if settings.home.name == ".flowq":
                (settings.home / ".gitignore").write_text("*\n")
            while not (self._start() or self._join()):
                if time.monotonic() > deadline:
                    raise FarmUnavailable(
                        f"The farm in {settings.home} does not answer. See {file_of(settings, '.log')}."
                    )
                time.sleep(0.05)
        except OSError as error:
            raise FlowqError(f"The farm cannot use {settings.home}: {error.strerror}. Set FLOWQ_HOME.") from None

    @property
    def joined(self) -> bool:
        return self._process is None

    def _connect(self, card: Card) -> None:
        self.card, self._socket = card, socket.socket(socket.AF_UNIX)
        self._socket.connect(card.door)

    def _start(self) -> bool:
        settings, wish = self._settings, self._wish
        with file_of(settings, ".lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            if settings.redis_url is None and not has_valkey():
                raise FlowqError("flowq brings no Valkey for this platform. Start a Redis and set FLOWQ_REDIS_URL.")
            nodes = {definition.type: definition.descriptor.signature for definition in added_definitions()}
            card = Card(_socket_folder(), servers_of(settings), nodes, wish.tags, not wish.errand)
            with socket.create_server(card.door, family=socket.AF_UNIX) as listener:
                self._connect(card)
                card.write(settings)
                self._spawn(card, lock, listener)
        if wish.foreground:
            self.say(foreground=True)
        return True

    def _spawn(self, card: Card, lock: IO[str], listener: socket.socket) -> None:
        settings, wish = self._settings, self._wish
        worker = WorkerSetup(
            redis_url=settings.redis_url or card.redis_url,
            storage_url=settings.storage,
            namespace=settings.namespace,
            name="local",
            packs=wish.packs,
            tags=wish.tags,
            slots=0 if wish.errand else wish.workers,
            comfyui=wish.comfyui,
            json_logs=settings.log_format == "json",
        )
        setup = {"worker": asdict(worker), "folder": card.folder, "listener": listener.fileno()}
        setup |= {"name": name_of(settings), "valkey": settings.redis_url is None}
        log = file_of(settings, ".log")
        if log.exists() and log.stat().st_size > _LOG_BYTES:
            log.replace(file_of(settings, ".log.1"))
        with log.open("ab") as file:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", "from flowq.embedded.host import main; main()"],
                env={**os.environ, "FLOWQ_HOME": str(settings.home), "PYTHONUNBUFFERED": "1", SETUP: json.dumps(setup)},
                stdin=subprocess.DEVNULL,
                stdout=None if wish.foreground else file,
                stderr=None if wish.foreground else file,
                pass_fds=(lock.fileno(), listener.fileno()),
                start_new_session=True,
            )

    def _join(self) -> bool:
        if (card := Card.read(self._settings)) is None or not card.joinable:
            return False
        try:
            self._connect(card)
        except OSError:
            self._socket.close()
            return False
        if self.say() is None:
            self._socket.close()
            return False
        if card.servers != servers_of(self._settings):
            self.leave()
            raise FlowqError(
                f"The farm that is running in {self._settings.home} uses other FLOWQ_REDIS_URL, FLOWQ_DATABASE_URL or "
                "FLOWQ_STORAGE_URL settings. Use the same ones, or set FLOWQ_HOME to another folder."
            )
        return True

    def say(self, **request: Any) -> dict[str, Any] | None:
        """None when the farm has gone."""
        with suppress(OSError, ValueError), self._socket.makefile("rb") as lines:
            self._socket.sendall(json.dumps(request).encode() + b"\n")
            answer: dict[str, Any] = json.loads(lines.readline())
            return answer
        return None

    def is_alive(self) -> bool:
        try:
            return bool(self._socket.recv(1, socket.MSG_DONTWAIT | socket.MSG_PEEK))
        except BlockingIOError:
            return True
        except OSError:
            return False

    def leave(self) -> None:
        """Returns once the farm has either ended or decided to go on for others."""
        with suppress(OSError), self._socket:
            self._socket.shutdown(socket.SHUT_WR)
            self._socket.settimeout(_JOIN_SECONDS)
            self._socket.recv(1)
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0.1)
