"""What a command tells the farm's process as it starts it. That process reads this before it imports pydantic."""

import json
import os
from dataclasses import asdict
from typing import NamedTuple, Self

from flowq.protocol.workers import WorkerSetup

_VARIABLE = "FLOWQ_HOST_SETUP"


class HostSetup(NamedTuple):
    """It travels in the environment, since the worker's URLs may hold passwords."""

    worker: WorkerSetup
    name: str
    """The coordinator's."""
    folder: str
    """For the sockets. The farm removes it as it ends."""
    listener: int
    """The descriptor of the control socket."""
    starts_valkey: bool

    def variables(self) -> dict[str, str]:
        return {_VARIABLE: json.dumps(self._asdict() | {"worker": asdict(self.worker)})}

    @classmethod
    def inherited(cls) -> Self:
        fields = json.loads(os.environ.pop(_VARIABLE))
        return cls(**fields | {"worker": WorkerSetup(**fields["worker"])})
