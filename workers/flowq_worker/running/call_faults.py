"""What a call that has raised leaves to be dealt with, and whether that is its server's doing."""

from typing import NamedTuple

from flowq.protocol.errors import PermanentError, ServerAway, ServerLacks, ServerOutOfMemory
from flowq.protocol.servers import Need, ServerStatus
from flowq.protocol.signals import Involvement, ServerSignal
from flowq.protocol.tasks import TaskInvocation
from flowq_worker.models.server_monitor import short_error
from flowq_worker.reporting.signals import Failure
from flowq_worker.running.runtime import Paused, SlotRuntime


class ServerFault(NamedTuple):
    """The server is away, or else it `lacks` something."""

    status: ServerStatus
    error: str = ""
    was_reached: bool = False
    lacks: tuple[Need, ...] = ()

    def signal(self, invocation: TaskInvocation, blamed: TaskInvocation | None) -> ServerSignal:
        involvement: Involvement = ""
        if self.was_reached:
            involvement = "running" if invocation is blamed else "" if blamed else "sent"
        engine, incident = self.status.engine, self.status.incidents
        return ServerSignal(*invocation[:2], engine, incident, self.error, involvement, list(self.lacks))


class FailedCall(NamedTuple):
    fault: Failure | ServerFault
    unfinished: list[TaskInvocation]
    blamed: TaskInvocation | None
    """The one of those whose fault the node says it was."""


def server_fault(error: BaseException, runtime: SlotRuntime) -> ServerFault | None:
    """Tells the server's monitor too. A server that goes causes all kinds of error, so any other has it checked."""
    if (server := runtime.server) is None or isinstance(error, PermanentError | ServerOutOfMemory):
        return None
    if isinstance(error, Paused):
        return ServerFault(server.status)
    if isinstance(error, ServerLacks) and error.needs:
        needs = tuple(Need(*each) for each in error.needs)
        return ServerFault(server.on_lack(needs), lacks=needs)
    if away := short_error(error) if isinstance(error, ServerAway) else server.check_now(runtime.cancelled):
        return ServerFault(server.on_away(away), away, was_reached=True)
    return None
