"""Keeps the HTTP server running beside a coordinator. The port is held here, so a restart refuses nobody."""

import errno
import json
import logging
import os
import socket
import sys
import threading
from types import TracebackType
from typing import Self

from flowq.embedded.children import ChildProcess
from flowq.protocol.errors import FlowqError
from flowq.protocol.liveness import Liveness
from flowq.settings import Settings

log = logging.getLogger("flowq.server")

DEFAULT_PORT = 7777
_COMMAND = [sys.executable, "-P", "-c", "from flowq.server.process import main; main()"]


def listen(host: str, port: int | None) -> socket.socket:
    """With no `port`, the default one, or any if that is taken."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, DEFAULT_PORT if port is None else port), family=family, backlog=2048)
    except (OSError, ValueError, TypeError) as error:
        taken = getattr(error, "errno", None) == errno.EADDRINUSE
        if taken and port is None:
            return listen(host, 0)
        if taken:
            raise FlowqError(f"Port {port} of {host} is taken. Choose another --port, or 0 for any.") from None
        raise FlowqError(f"Nothing can listen on {host:.100}: {error}. Correct --host or --port.") from None
    # Its connections inherit this. Without it, an answer's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    """Where this machine reaches it."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class ApiServer:
    """Runs the HTTP server's process, and restarts it if it dies, until the `with` block ends."""

    def __init__(
        self, listener: socket.socket, settings: Settings, redis_url: str, packs: list[str], liveness: Liveness
    ) -> None:
        setup = {"listener": listener.fileno(), "redis_url": redis_url, "packs": packs, "liveness": liveness.file}
        environment = {**os.environ, "FLOWQ_HOME": str(settings.home), "FLOWQ_SERVER_SETUP": json.dumps(setup)}
        self._listener, self._child = listener, ChildProcess(_COMMAND, environment, (listener.fileno(), liveness.file))
        self._stopping = threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)
        self._supervisor.start()

    def _supervise(self) -> None:
        delay = 0.0
        while not self._stopping.wait(0.25):
            if self._child.restart_if_dead():
                log.warning("The HTTP server died, and was started again.")
                # One that dies at once, again and again, must not take the coordinator's processor.
                self._stopping.wait(delay)
                delay = min(2 * delay + 1, 30)
            else:
                delay *= 0.99

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stopping.set()
        self._supervisor.join()
        self._listener.close()
        self._child.stop()
