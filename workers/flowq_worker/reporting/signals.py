"""Turns what a task's calls gave into signals, once its images are stored."""

import functools
import hashlib
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from flowq.protocol.descriptors import Descriptor
from flowq.protocol.errors import Cancelled, PermanentError, StorageUnavailable, describe
from flowq.protocol.logs import redacted
from flowq.protocol.signals import (
    Cause,
    ClosedSignal,
    DroppedSignal,
    FailureSignal,
    Fingerprints,
    FrameSignal,
    ServerSignal,
    Signal,
    SuccessSignal,
)
from flowq.protocol.tasks import TaskInvocation
from flowq.protocol.tracebacks import traceback_text
from flowq.protocol.values import Frame, Values, pack
from flowq.sdk.conversion import PendingReference
from flowq.sdk.frames import FrameTally
from flowq_worker.reporting.reporter import Reporter
from flowq_worker.running.held_task import HeldTask
from flowq_worker.storage.uploads import Uploader

log = logging.getLogger(__name__)

_MAX_FRAME = 128 << 20
_MAX_ERROR = 4000
_OLD_DIGEST_BYTES, _DIGEST_BYTES = 16, 20


class Failure(NamedTuple):
    """As text only: an exception would keep the tensors of its frames alive."""

    cause: Cause
    permanent: bool
    error: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException, cause: Cause = "node", text: str | None = None) -> "Failure":
        return cls(
            "storage" if isinstance(error, StorageUnavailable) else cause,
            isinstance(error, PermanentError),
            text or redacted(describe(error))[:_MAX_ERROR],
            traceback_text(error, _MAX_ERROR),
        )


class CallFacts(NamedTuple):
    """What a `SuccessSignal` says of the call, in that signal's order."""

    seeded: bool
    started: float
    seconds: float
    of_job: bool
    revision: str
    weights: Fingerprints | None
    properties: Values | None = None


def began_in_format_1(invocation: TaskInvocation) -> bool:
    """Its first frames are from a flowq that wrote PNG with Pillow's defaults, so only those can reproduce them."""
    return len(invocation.digest) == _OLD_DIGEST_BYTES


def _packed(frame: Frame) -> bytes:
    if len(packed := pack(frame)) > _MAX_FRAME:
        raise PermanentError(
            f"An output takes {len(packed) >> 20} MB, and the limit is {_MAX_FRAME >> 20}. "
            "Return pictures as flowq.Image, and yield long lists item by item."
        )
    return packed


class TaskSignals:
    """One task's signals. Each method is called on the nodes' thread, and takes effect in order, behind the call.

    An error there, in encoding, storing or packing, fails the invocation whose value it was, and no other.
    """

    def __init__(self, held: HeldTask, descriptor: Descriptor, uploader: Uploader, reporter: Reporter) -> None:
        self._held, self._descriptor, self._uploader, self._reporter = held, descriptor, uploader, reporter
        self.succeeded = 0
        self.failed: set[tuple[int, ...]] = set()

    def _later(
        self, invocation: TaskInvocation, references: list[PendingReference], action: Callable[..., None], *more: Any
    ) -> None:
        guarded = functools.partial(self._guarded, invocation, action, more)
        self._uploader.after(self._held, references, guarded, invocation.trail, list(more))

    def _guarded(
        self,
        invocation: TaskInvocation,
        action: Callable[..., None],
        more: tuple[Any, ...],
        error: BaseException | None,
    ) -> None:
        if invocation.trail in self.failed:
            return
        try:
            if error is None:
                action(invocation, *more)
        except Exception as raised:
            error = raised
        if isinstance(error, Cancelled):
            self.failed.add(invocation.trail)
        elif error is not None:
            self._fail(invocation, Failure.of(error))

    def fail(self, invocation: TaskInvocation, failure: Failure) -> None:
        self._later(invocation, [], self._fail, failure)

    def _fail(self, invocation: TaskInvocation, failure: Failure) -> None:
        task = self._held.task
        self.failed.add(invocation.trail)
        log.warning("%s", failure.error, extra={"job": task.job, "node": task.node, "key": list(invocation.trail)})
        self._reporter.add(self._held, FailureSignal(invocation.trail, invocation.input_hash, *failure), size=1)

    def hand_back(self, invocation: TaskInvocation, signal: ServerSignal) -> None:
        self._later(invocation, [], lambda _: self._reporter.add(self._held, signal, size=1))

    def succeed(
        self, invocation: TaskInvocation, frame: Frame, references: list[PendingReference], call: CallFacts, named: bool
    ) -> None:
        """`named` says that the node declares its outputs, and so may leave some out."""
        self._later(invocation, references, self._succeed, frame, call, named)

    def _succeed(self, invocation: TaskInvocation, frame: Frame, call: CallFacts, named: bool) -> None:
        signals: list[Signal] = []
        if named:
            (tally := FrameTally(self._descriptor)).add(frame)
            signals = _lineage(invocation, tally)
        self._report_success(invocation, signals, 0, frame, call)

    def _report_success(
        self,
        invocation: TaskInvocation,
        signals: list[Signal],
        frames: int,
        outputs: Frame,
        call: CallFacts,
        size: int = 0,
    ) -> None:
        packed = _packed(outputs)
        success = SuccessSignal(invocation.trail, invocation.input_hash, frames, call.seeded, packed, *call[1:])
        self._reporter.add(self._held, *signals, success, size=size + len(packed))
        self.succeeded += 1

    def yielded(
        self, invocation: TaskInvocation, frames: "Frames", frame: Frame, references: list[PendingReference]
    ) -> None:
        self._later(invocation, references, self._yielded, frames, frame)

    def _yielded(self, invocation: TaskInvocation, frames: "Frames", frame: Frame) -> None:
        """A retry must reproduce the frames that are committed, and does not send them again."""
        frames.latest |= frames.tally.add(frame)
        packed, size = _packed(frame), _OLD_DIGEST_BYTES if began_in_format_1(invocation) else _DIGEST_BYTES
        frames.count += 1
        frames.digest = hashlib.blake2b(frames.digest + packed, digest_size=size).digest()
        if frames.count == invocation.frames and frames.digest != invocation.digest:
            raise _diverged(invocation)
        if frames.count > invocation.frames:
            signal = FrameSignal(invocation.trail, invocation.input_hash, frames.count - 1, frames.digest, packed)
            if self._descriptor.atomic:
                frames.withheld.append(signal)
            else:
                self._reporter.add(self._held, signal, size=len(packed))

    def exhausted(self, invocation: TaskInvocation, frames: "Frames", call: CallFacts) -> None:
        self._later(invocation, [], self._exhausted, frames, call)

    def _exhausted(self, invocation: TaskInvocation, frames: "Frames", call: CallFacts) -> None:
        if frames.count < invocation.frames:
            raise _diverged(invocation)
        signals = [*frames.withheld, *_lineage(invocation, frames.tally)]
        size = sum(len(signal.frame) for signal in frames.withheld)
        self._report_success(invocation, signals, frames.count, frames.latest, call, size)


class Frames:
    """What one call of a generator has yielded so far."""

    def __init__(self, descriptor: Descriptor) -> None:
        self.tally = FrameTally(descriptor)
        self.latest: Frame = {}
        self.count, self.digest = 0, b""
        self.withheld: list[FrameSignal] = []


def _lineage(invocation: TaskInvocation, tally: FrameTally) -> list[Signal]:
    dropped = [DroppedSignal(invocation.trail, invocation.input_hash, tally.dropped)] if tally.dropped else []
    closed = [ClosedSignal(invocation.trail, invocation.input_hash, tally.counts)] if tally.counts else []
    return [*dropped, *closed]


def _diverged(invocation: TaskInvocation) -> PermanentError:
    return PermanentError(
        f"This attempt did not reproduce the {invocation.frames} frames that an earlier one had already released. "
        "Make the generator deterministic (ctx.seed helps), or declare it atomic=True."
    )
