"""The process from which evaluators' processes are forked. It has no threads, since a fork would lose them.

So it loads the packs for all evaluators, unless that starts a thread: then each loads them for itself.

For each evaluator the coordinator sends three files: a connection for its steps, its `Activity`, and a lifeline. When
the lifeline is closed, however the coordinator ended, that evaluator is killed and how it ended is sent back.
"""

import gc
import importlib
import logging
import os
import selectors
import signal
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import NoReturn

from flowq.blobs import BlobStore, open_blobs
from flowq.bus.channels import RedisChannels
from flowq.bus.connection import Bus
from flowq.coordinator.evaluation import wire
from flowq.coordinator.evaluation.activity import Activity
from flowq.coordinator.evaluation.evaluator import Evaluator
from flowq.coordinator.evaluation.process import ProcessSetup
from flowq.coordinator.evaluation.steps import unexpected
from flowq.protocol.errors import FlowqError, StorageUnavailable
from flowq.protocol.logs import concerning, configure_logs
from flowq.sdk.packs import load_packs

log = logging.getLogger("flowq.coordinator")

_TEMPLATES = "flowq.nodes.text.templates"
"""Imported before the forks, which then share its memory."""


def main() -> None:
    setup, control = ProcessSetup.inherited(), socket.socket(fileno=os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    configure_logs(setup.json_logs)
    # A signal to the whole unit is for the coordinator, which then ends these.
    signal.signal(signal.SIGTERM, lambda *_: None)
    fault = None if setup.load_after_fork else _load(setup)
    if threading.active_count() > 1 and not setup.load_after_fork:
        log.info("A pack starts a thread when it is imported. Each job with a stream node will import the packs anew.")
        os.dup2(control.fileno(), 0)
        os.execve(sys.executable, sys.orig_argv, replace(setup, load_after_fork=True).environment())
    importlib.import_module(_TEMPLATES)
    gc.freeze()
    selector = selectors.DefaultSelector()
    selector.register(control, selectors.EVENT_READ)
    while True:
        for key, _ in selector.select():
            if key.fileobj is not control:
                selector.unregister(key.fileobj)
                _tell(key.fd, _end(key.data))
                continue
            if not (files := socket.recv_fds(control, 1, 3)[1]):
                os.killpg(0, signal.SIGKILL)
            steps, activity, lifeline = files
            try:
                pid = os.fork()
            except OSError as error:
                _tell(lifeline, f"it could not be started: {error.strerror}")
            else:
                if not pid:
                    for file in (lifeline, *selector.get_map()):
                        os.close(file if isinstance(file, int) else file.fileno())
                    _serve(setup, Connection(steps), activity, fault)
                selector.register(lifeline, selectors.EVENT_READ, pid)
            os.close(steps)
            os.close(activity)


def _load(setup: ProcessSetup) -> FlowqError | None:
    try:
        load_packs(setup.packs)
    except FlowqError as error:
        return error
    return None


def _end(pid: int) -> str:
    """Kills it, and returns how it ended."""
    # It is reaped only here, so the id cannot have gone to another process.
    os.kill(pid, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    return str(signal.strsignal(-status)) if status < 0 else f"exit status {status}"


def _tell(lifeline: int, ending: str) -> None:
    with suppress(OSError):
        os.write(lifeline, ending.encode())
    os.close(lifeline)


def _serve(setup: ProcessSetup, connection: Connection, activity_file: int, fault: FlowqError | None) -> NoReturn:
    try:
        with suppress(EOFError, ConnectionError):
            _evaluate(setup, connection, activity_file, fault)
        sys.stdout.flush()
    finally:
        os._exit(0)


def _evaluate(setup: ProcessSetup, connection: Connection, activity_file: int, fault: FlowqError | None) -> None:
    encoded_spec, request = connection.recv_bytes(), connection.recv_bytes()
    evaluator = None
    try:
        if fault := _load(setup) if setup.load_after_fork else fault:
            raise fault
        spec = wire.decode_spec(encoded_spec)
        channels = RedisChannels(Bus(setup.redis_url, setup.namespace))
        blobs = BlobStore(open_blobs(setup.storage_url))
        evaluator = Evaluator(spec, blobs, channels, Activity(spec.plan, activity_file))
        with concerning(job=spec.job):
            while request:
                connection.send_bytes(wire.encode_result(evaluator.step(wire.decode_request(request))))
                request = connection.recv_bytes()
    except (FlowqError, StorageUnavailable) as error:
        connection.send_bytes(wire.encode_error(error))
    except (EOFError, ConnectionError):
        raise
    except BaseException as error:
        log.exception("The job could not be evaluated.")
        connection.send_bytes(wire.encode_error(FlowqError(unexpected(error))))
    finally:
        if evaluator:
            evaluator.close()
