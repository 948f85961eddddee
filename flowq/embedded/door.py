"""The farm's side of the socket on which commands attach. It knows which jobs somebody still wants."""

import json
import socket
import threading
from contextlib import suppress


class Door:
    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        self._lock = threading.Lock()
        self._guests: dict[socket.socket, set[str]] = {}
        self._departing: list[socket.socket] = []
        self._closed = False
        self.detached: set[str] = set()
        self.told_to_stop = False
        self.changed = threading.Event()
        self._admit(listener.accept()[0])  # The command that started the farm connected first.
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            self._admit(self._listener.accept()[0])

    def _admit(self, guest: socket.socket) -> None:
        with self._lock:
            if self._closed:
                guest.close()
                return
            self._guests[guest] = set()
        threading.Thread(target=self._serve, args=(guest,), daemon=True).start()

    def _serve(self, guest: socket.socket) -> None:
        in_foreground = False
        with suppress(OSError, ValueError), guest.makefile("rb") as lines:
            for request in map(json.loads, lines):
                with self._lock:
                    wanted = (job := request.get("hold") or request.get("detach")) in self._wanted()
                    if job:
                        (self._guests[guest] if "hold" in request else self.detached).add(job)
                in_foreground |= "foreground" in request
                guest.sendall(json.dumps({"wanted": wanted}).encode() + b"\n")
        with self._lock:
            del self._guests[guest]
            self._departing.append(guest)
            self.told_to_stop |= in_foreground
        self.changed.set()

    def _wanted(self) -> set[str]:
        return self.detached.union(*self._guests.values())

    def wanted(self) -> set[str]:
        with self._lock:
            return set() if self.told_to_stop else self._wanted()

    def departing(self) -> list[socket.socket]:
        """Commands that have finished. Each waits for its socket to close, so that it leaves no process behind."""
        with self._lock:
            departing, self._departing = self._departing, []
        return departing

    def close_if_empty(self) -> bool:
        with self._lock:
            self._closed = self.told_to_stop or not self._guests
            return self._closed
