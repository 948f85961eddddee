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
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import IO, Any

from flowq.embedded.children import valkey_binary
from flowq.embedded.control_server import ControlAnswer
from flowq.embedded.home import FarmInfo, farm_file, farm_name, servers_digest
from flowq.embedded.host_setup import HostSetup
from flowq.gpus.driver import check_local_torch
from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import FarmUnavailable, FlowqError
from flowq.protocol.jobs import JobOrigin
from flowq.protocol.models import LLM
from flowq.protocol.workers import LlmSetup, WorkerSetup
from flowq.sdk.registry import added_definitions
from flowq.settings import Settings

_JOIN_SECONDS = 30
_LOG_BYTES = 20 << 20


@dataclass(frozen=True)
class EmbeddedOptions:
    """How a command wants the embedded farm set up, if it is the one to start it."""

    workers: int | None = None
    tags: list[str] = field(default_factory=list)
    packs: list[str] = field(default_factory=list)
    comfyui: list[str] = field(default_factory=list)
    foreground: bool = False
    """Its log goes to this terminal, and it stops with this command."""
    coordinator_only: bool = False
    """It is only wanted for its coordinator, for a moment."""
    llm: LlmSetup | None = None

    @property
    def origin(self) -> JobOrigin:
        """What a job stores of these, so that `flowq resume` starts the same farm."""
        origin = JobOrigin(workers=self.workers, tags=self.tags, packs=self.packs, comfyui=self.comfyui)
        return origin | {"llm": self.llm} if self.llm else origin

    def unused_by(self, descriptors: Iterable[Descriptor]) -> list[str]:
        """Warnings about the options that a job with these node types does not need."""
        if self.llm and not any(LLM in descriptor.tags for descriptor in descriptors):
            return ["--llm has no effect on this job, which has no language-model node."]
        return []


def _socket_folder() -> str:
    """A socket's path must be short, and Redis URLs are simplest when it is plain."""
    base = tempfile.gettempdir()
    return tempfile.mkdtemp(prefix="flowq-", dir=base if re.fullmatch(r"[\w/.-]{1,70}", base, re.ASCII) else "/tmp")


class Attachment:
    """Keeps the embedded farm running for one command, until `close` or the command's death.

    Constructing one starts the farm or joins it. The open socket is the command's hold on the farm, and carries its
    requests to the `ControlServer`.
    """

    def __init__(self, settings: Settings, options: EmbeddedOptions) -> None:
        self._settings, self._options = settings, options
        self._process: subprocess.Popen[bytes] | None = None
        deadline = time.monotonic() + _JOIN_SECONDS
        try:
            settings.home.mkdir(parents=True, exist_ok=True, mode=0o700)
            if settings.home.name == ".flowq":
                (settings.home / ".gitignore").write_text("*\n")
            while not (self._start() or self._join()):
                if time.monotonic() > deadline:
                    raise FarmUnavailable(
                        f"The farm in {settings.home} does not answer. See {farm_file(settings, '.log')}."
                    )
                time.sleep(0.05)
        except OSError as error:
            raise FlowqError(f"The farm cannot use {settings.home}: {error.strerror}. Set FLOWQ_HOME.") from None

    @property
    def joined(self) -> bool:
        return self._process is None

    def _connect(self, info: FarmInfo) -> None:
        self.info, self._socket = info, socket.socket(socket.AF_UNIX)
        self._socket.connect(info.control_socket)

    def _start(self) -> bool:
        """Start the farm, unless another process holds its lock. Returns whether it did."""
        settings, options = self._settings, self._options
        with farm_file(settings, ".lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            if settings.redis_url is None and valkey_binary() is None:
                raise FlowqError("flowq brings no Valkey for this platform. Start a Redis and set FLOWQ_REDIS_URL.")
            if settings.redis_url:
                from flowq.bus.connection import Bus

                Bus(settings.redis_url, settings.namespace).check()
            nodes = {each.type: each.descriptor.signature for each in added_definitions()}
            sources = {each.type: list(each.source[:3]) for each in added_definitions() if each.source}
            joinable = not options.coordinator_only
            info = FarmInfo(
                _socket_folder(), servers_digest(settings), nodes, options.tags, joinable, sources, options.llm
            )
            with socket.create_server(info.control_socket, family=socket.AF_UNIX) as listener:
                self._connect(info)
                info.write(settings)
                self._spawn(info, lock, listener)
        if options.foreground:
            self.send(foreground=True)
        if not options.coordinator_only and (options.workers or not options.comfyui):
            try:
                check_local_torch(most=options.workers)  # While the farm starts, and before it gets a job.
            except FlowqError:
                self.close()
                raise
        return True

    def _spawn(self, info: FarmInfo, lock: IO[str], listener: socket.socket) -> None:
        settings, options = self._settings, self._options
        worker = WorkerSetup(
            redis_url=settings.redis_url or info.redis_url,
            storage_url=settings.storage,
            namespace=settings.namespace,
            name="local",
            packs=options.packs,
            tags=options.tags,
            slots=0 if options.coordinator_only else options.workers,
            comfyui=options.comfyui,
            llm=options.llm,
            price_per_hour=settings.price_per_hour,
            json_logs=settings.log_format == "json",
        )
        setup = HostSetup(worker, farm_name(settings), info.folder, listener.fileno(), settings.redis_url is None)
        log = farm_file(settings, ".log")
        if log.exists() and log.stat().st_size > _LOG_BYTES:
            log.replace(farm_file(settings, ".log.1"))
        with log.open("ab") as file:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", "from flowq.embedded.host import main; main()"],
                env={**os.environ, "FLOWQ_HOME": str(settings.home), "PYTHONUNBUFFERED": "1", **setup.variables()},
                stdin=subprocess.DEVNULL,
                stdout=None if options.foreground else file,
                stderr=None if options.foreground else file,
                pass_fds=(lock.fileno(), listener.fileno()),
                start_new_session=True,
            )

    def _join(self) -> bool:
        """Connect to the running farm. Returns False if that is starting, ending or not for sharing."""
        if (info := FarmInfo.read(self._settings)) is None or not info.joinable:
            return False
        try:
            self._connect(info)
        except OSError:
            self._socket.close()
            return False
        if self.send() is None:
            self._socket.close()
            return False
        if info.servers != servers_digest(self._settings):
            self.close()
            raise FlowqError(
                f"The farm that is running in {self._settings.home} uses other FLOWQ_REDIS_URL, FLOWQ_DATABASE_URL or "
                "FLOWQ_STORAGE_URL settings. Use the same ones, or set FLOWQ_HOME to another folder."
            )
        return True

    def send(self, **request: Any) -> ControlAnswer | None:
        """None when the farm has gone."""
        with suppress(OSError, ValueError), self._socket.makefile("rb") as lines:
            self._socket.sendall(json.dumps(request).encode() + b"\n")
            answer: ControlAnswer = json.loads(lines.readline())
            return answer
        return None

    def is_alive(self) -> bool:
        try:
            return bool(self._socket.recv(1, socket.MSG_DONTWAIT | socket.MSG_PEEK))
        except BlockingIOError:
            return True
        except OSError:
            return False

    def close(self) -> None:
        """Returns once the farm has either ended or decided to go on for others."""
        with suppress(OSError), self._socket:
            self._socket.shutdown(socket.SHUT_WR)
            self._socket.settimeout(_JOIN_SECONDS)
            self._socket.recv(1)
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0.1)
