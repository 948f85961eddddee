"""An evaluator in a process of its own. Whatever its nodes do there, the coordinator only sees a step that is late."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from multiprocessing.connection import Connection
from typing import Self

from flowq.coordinator.evaluation import activity, wire
from flowq.coordinator.evaluation.steps import EvaluationSpec, EvaluatorDied, StepRequest, StepResult

_SETUP = "FLOWQ_EVALUATOR_SETUP"
_COMMAND = [sys.executable, "-P", "-c", "from flowq.coordinator.evaluation.forkserver import main; main()"]
CLOSING_SECONDS = 1.0


@dataclass(frozen=True)
class ProcessSetup:
    """What an evaluator's process needs of the coordinator's settings."""

    redis_url: str = field(repr=False)
    namespace: str
    storage_url: str
    packs: list[str]
    json_logs: bool
    load_after_fork: bool = False

    @classmethod
    def inherited(cls) -> Self:
        return cls(**json.loads(os.environ.pop(_SETUP)))

    def environment(self) -> dict[str, str]:
        return os.environ | {_SETUP: json.dumps(asdict(self))}


class ForkServer:
    """Starts the `forkserver` when it is first needed, and again if it has died. A fork takes milliseconds."""

    def __init__(self, setup: ProcessSetup) -> None:
        self._setup, self._lock = setup, threading.Lock()
        self._running: tuple[subprocess.Popen[bytes], socket.socket] | None = None

    def start(self) -> socket.socket:
        with self._lock:
            if self._running and self._running[0].poll() is not None:
                self._end()
            if self._running is None:
                ours, theirs = socket.socketpair()
                with theirs:
                    environment = self._setup.environment()
                    process = subprocess.Popen(_COMMAND, env=environment, stdin=theirs.fileno(), start_new_session=True)
                self._running = process, ours
            return self._running[1]

    def fork(self, files: list[int]) -> None:
        socket.send_fds(self.start(), [b"."], files)

    def _end(self) -> None:
        if self._running:
            (process, control), self._running = self._running, None
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            control.close()
            process.wait()

    def close(self) -> None:
        with self._lock:
            self._end()


class EvaluatorProcess:
    """Has the methods of an `Evaluator`, and can also be killed from another thread."""

    def __init__(self, server: ForkServer, spec: EvaluationSpec) -> None:
        (steps, their_steps), (self._lifeline, their_lifeline) = socket.socketpair(), socket.socketpair()
        self._connection = Connection(steps.detach())
        self._unsent_spec: EvaluationSpec | None = spec
        self._unpack_shared = wire.SharedValues()
        with tempfile.TemporaryFile() as file, their_steps, their_lifeline:
            file.truncate(activity.SIZE)
            self.activity = activity.Activity(spec.plan, file.fileno())
            # If the server has just died, the first step finds that out.
            with suppress(ConnectionError):
                server.fork([their_steps.fileno(), file.fileno(), their_lifeline.fileno()])

    def step(self, request: StepRequest) -> StepResult:
        try:
            if self._unsent_spec:
                self._connection.send_bytes(wire.encode_spec(self._unsent_spec))
                self._unsent_spec = None
            self._connection.send_bytes(wire.encode_request(request))
            answer = self._connection.recv_bytes()
        except (EOFError, OSError):
            raise EvaluatorDied(self._cause_of_death()) from None
        return wire.decode_result(answer, self._unpack_shared)

    def _cause_of_death(self) -> str:
        self.kill()
        how = ""
        with suppress(OSError):
            self._lifeline.settimeout(CLOSING_SECONDS)
            how = f" ({cause.decode()})" if (cause := self._lifeline.recv(256)) else ""
        where = f' in node "{step.id}" ({step.node.type})' if (step := self.activity.step) else ""
        return f"The process that evaluates the job died{where}{how}."

    def kill(self) -> None:
        with suppress(OSError):
            self._lifeline.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        """Its stream nodes get a moment to clean up."""
        with suppress(OSError):
            if self._unsent_spec is None:
                self._connection.send_bytes(b"")
                self._connection.poll(CLOSING_SECONDS)
        self._connection.close()
        self._lifeline.close()
