"""How the commands in one FLOWQ_HOME find its farm: a lock that the farm holds, and a file that says where it is."""

import fcntl
import hashlib
import json
import os
import re
import socket
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from flowq.atomic import replacing
from flowq.protocol.workers import LlmSetup
from flowq.settings import Settings


def farm_file(settings: Settings, ending: str) -> Path:
    """The path of farm.lock, farm.json or farm.log. Each namespace has its own."""
    return settings.home / ("farm" + ("" if settings.namespace == "default" else f"-{settings.namespace}") + ending)


def is_running(settings: Settings) -> bool:
    """Whether a farm holds the lock. Its other files outlive a crash."""
    try:
        with farm_file(settings, ".lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def last_error(settings: Settings) -> str:
    """The last error in the farm's log, if there is one near its end."""
    with suppress(OSError), farm_file(settings, ".log").open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - 8192, 0))
        for line in reversed(log.read().decode(errors="replace").splitlines()):
            if as_json := re.fullmatch(r'{"time": "\S+", "level": "error".* "message": ("(?:[^"\\]|\\.)*")}', line):
                return str(json.loads(as_json[1])).partition("\n")[0]
            if as_text := re.match(r"\S+ error[^:]*: (.*)", line):
                return as_text[1]
    return ""


def farm_name(settings: Settings) -> str:
    """The lock makes this farm the only one of its name, so after a crash it need not wait out its own lease."""
    return f"embedded-{socket.gethostname()}-{hashlib.sha256(os.fsencode(settings.home.resolve())).hexdigest()[:8]}"


def liveness_file(folder: str) -> Path:
    return Path(folder, "liveness")


def servers_digest(settings: Settings) -> str:
    return hashlib.sha256(ascii([settings.redis_url, settings.database_url, settings.storage_url]).encode()).hexdigest()


@dataclass(frozen=True)
class FarmInfo:
    """Where a running embedded farm's sockets are, and what it was started with. It is farm.json in FLOWQ_HOME."""

    folder: str
    """Private and short, for the sockets."""
    servers: str
    """The `servers_digest` of its settings, which a command must share to join it."""
    nodes: dict[str, str]
    """The signatures of the types that its packs added."""
    tags: list[str]
    joinable: bool
    """False for a farm without slots, which a command has started for a moment. Others wait for it to end."""
    sources: dict[str, list[str]] = field(default_factory=dict)
    """Of those types: the file, name and digest of their `Source`."""
    llm: LlmSetup | None = None

    @property
    def control_socket(self) -> str:
        return f"{self.folder}/door"  # As in every release, whose farm may still be running.

    @property
    def liveness(self) -> Path:
        return liveness_file(self.folder)

    @property
    def redis_url(self) -> str:
        return f"unix://{self.folder}/valkey"

    def write(self, settings: Settings) -> None:
        with replacing(farm_file(settings, ".json"), farm_file(settings, ".partial")) as partial:
            partial.write_text(json.dumps(asdict(self)))

    @classmethod
    def read(cls, settings: Settings) -> Self | None:
        """It may be left over from a farm that was killed."""
        try:
            return cls(**json.loads(farm_file(settings, ".json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
