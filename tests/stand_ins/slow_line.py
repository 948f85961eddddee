"""A distant host's line, on loopback: delay, a shared bandwidth limit, black holes, and a NAT that forgets.

    line = SlowLine(rtt=0.1, mbit=50)
    port = line.route(6379)      # connect here in place of 6379

In a hole the peer gets neither ACK nor RST, so its own keepalive behaves as on a real network (Linux only).
Handshakes, TLS, slow start and loss are not modelled, so figures are optimistic.
"""

import asyncio
import contextlib
import ctypes
import re
import socket
import struct
import threading
import time

_ATTACH_FILTER, _DETACH_FILTER = 26, 27
_DROP_ALL = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))  # BPF: return 0
_DROP_ALL_PROGRAM = struct.pack("HP", 1, ctypes.addressof(_DROP_ALL))
_SERVER_KEEPALIVE = 60
"""Seconds after which a server drops its end of a forgotten connection."""
_FOR_EVER = 600
"""Longer than anything waits. Then the client's end is reset, so that a long run does not collect sockets."""


class SlowLine:
    def __init__(self, rtt=0.0, mbit=0.0):
        self.rtt, self.mbit = rtt, mbit
        self._servers, self.targets = [], {}
        """By listening port. Change one, as a failover changes a name, and new connections go there."""
        self._free_at, self._sockets = [0.0, 0.0], set()
        self._connections, self._forgotten = {}, set()
        self._loop, self._open = asyncio.new_event_loop(), asyncio.Event()
        self._open.set()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()

    def route(self, target):
        server = asyncio.run_coroutine_threadsafe(
            asyncio.start_server(self._serve, "127.0.0.1", 0), self._loop
        ).result()
        self._servers.append(server)
        self._sockets.add(server.sockets[0])
        port = server.sockets[0].getsockname()[1]
        self.targets[port] = target
        return port

    def url(self, url):
        """The same address, by way of this line."""
        return re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(self.route(int(port[0]))), url)

    def close(self):
        def cancel_all():
            for task in asyncio.all_tasks(self._loop):
                task.cancel()
            for server in self._servers:
                server.close()
            for writer in self._forgotten:
                writer.transport.abort()
            self._loop.call_later(0.05, self._loop.stop)

        self._loop.call_soon_threadsafe(cancel_all)

    def hole(self):
        """Nothing passes, new connections included, until `heal`."""
        self._loop.call_soon_threadsafe(self._open.clear)
        self._filter(_ATTACH_FILTER, _DROP_ALL_PROGRAM)

    def heal(self):
        self._filter(_DETACH_FILTER, 0)
        self._loop.call_soon_threadsafe(self._open.set)

    def forget(self):
        """As a NAT does: the open connections are silent for ever, and new ones work. Returns how many there were."""

        async def forget_all():
            connections, self._connections = self._connections, {}
            for pumps, (writer, far_writer) in connections.items():
                self._sockets.discard(near := writer.get_extra_info("socket"))
                with contextlib.suppress(OSError):
                    near.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, _DROP_ALL_PROGRAM)
                pumps.cancel()
                self._forgotten.add(writer)
                self._loop.call_later(_FOR_EVER, self._drop, writer)
                self._loop.call_later(_SERVER_KEEPALIVE, far_writer.close)
            return len(connections)

        return asyncio.run_coroutine_threadsafe(forget_all(), self._loop).result()

    def _drop(self, writer):
        self._forgotten.remove(writer)
        writer.transport.abort()

    def _filter(self, option, value):
        for each in list(self._sockets):
            with contextlib.suppress(OSError):
                each.setsockopt(socket.SOL_SOCKET, option, value)

    async def _serve(self, reader, writer):
        near = writer.get_extra_info("socket")
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.targets[near.getsockname()[1]])
        except OSError:
            writer.close()
            return
        self._sockets.add(near)
        pumps = asyncio.gather(
            self._pump(reader, far_writer, 0), self._pump(far_reader, writer, 1), return_exceptions=True
        )
        self._connections[pumps] = writer, far_writer
        with contextlib.suppress(asyncio.CancelledError):
            await pumps
        if self._connections.pop(pumps, None) is None:
            return
        self._sockets.discard(near)
        writer.close()
        far_writer.close()

    async def _pump(self, reader, writer, way):
        line = asyncio.Queue(64)
        async with asyncio.TaskGroup() as both:
            both.create_task(self._deliver(line, writer))
            await self._receive(reader, line, way)

    async def _receive(self, reader, line, way):
        data = b"."
        while data:
            try:
                data = await reader.read(32768)
            except OSError:
                data = b""
            now = time.monotonic()
            sent = self._free_at[way] = max(now, self._free_at[way]) + (
                len(data) * 8e-6 / self.mbit if self.mbit else 0
            )
            await line.put((sent + self.rtt / 2, data))
            if sent - now > 0.002:
                await asyncio.sleep(sent - now - 0.002)

    async def _deliver(self, line, writer):
        while True:
            due, data = await line.get()
            await asyncio.sleep(max(0, due - time.monotonic()))
            await self._open.wait()
            if not data:
                return writer.close()
            if writer.is_closing():
                continue
            with contextlib.suppress(OSError):
                writer.write(data)
                await writer.drain()
