"""The farm's side of the socket on which commands attach. It knows which jobs somebody still wants."""

import json
import socket
import threading
from contextlib import suppress
from typing import TypedDict


class ControlAnswer(TypedDict):
    wanted: bool
    """Whether some command wanted the job before this request."""


class ControlServer:
    """Tracks which commands are attached to the embedded farm and which jobs they want, so that it knows when to stop.

    A request is a line of JSON. `hold` wants a job while that command stays connected, `detach` wants it to its end,
    and `foreground` stops the farm when that command disconnects. Each client has a thread.
    """

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._lock = threading.Lock()
        self._clients: dict[socket.socket, set[str]] = {}
        self._disconnecting: list[socket.socket] = []
        self._closed = False
        self.detached: set[str] = set()
        self.stop_requested = False
        self.changed = threading.Event()
        self._register(listener.accept()[0])  # The command that started the farm connected first.
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            self._register(self._listener.accept()[0])

    def _register(self, client: socket.socket) -> None:
        with self._lock:
            if self._closed:
                client.close()
                return
            self._clients[client] = set()
        threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        in_foreground = False
        with suppress(OSError, ValueError), client.makefile("rb") as lines:
            for request in map(json.loads, lines):
                with self._lock:
                    wanted = (job := request.get("hold") or request.get("detach")) in self._wanted()
                    if job:
                        (self._clients[client] if "hold" in request else self.detached).add(job)
                in_foreground |= "foreground" in request
                client.sendall(json.dumps(ControlAnswer(wanted=wanted)).encode() + b"\n")
        with self._lock:
            del self._clients[client]
            self._disconnecting.append(client)
            self.stop_requested |= in_foreground
        self.changed.set()

    def _wanted(self) -> set[str]:
        return self.detached.union(*self._clients.values())

    def wanted(self) -> set[str]:
        with self._lock:
            return set() if self.stop_requested else self._wanted()

    def disconnecting(self) -> list[socket.socket]:
        """Commands that have finished. Each waits for its socket to close, so that it leaves no process behind."""
        with self._lock:
            disconnecting, self._disconnecting = self._disconnecting, []
        return disconnecting

    def close_if_empty(self) -> bool:
        with self._lock:
            self._closed = self.stop_requested or not self._clients
            return self._closed
