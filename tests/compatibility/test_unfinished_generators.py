"""Format 1 wrote PNG with Pillow's defaults. A generator that it left halfway must still reproduce those frames."""

import hashlib
import io
import time
from collections.abc import Iterator

import PIL.Image
import pytest

import flowq
from flowq.blobs import open_blobs
from flowq.bus.connection import Bus
from flowq.bus.reports import Reports
from flowq.protocol import tasks
from flowq.protocol.signals import ClosedSignal, FrameSignal, SuccessSignal
from flowq.protocol.values import pack
from flowq.protocol.workers import WorkerSetup
from flowq.sdk.calling import frames_of
from flowq.sdk.registry import definitions
from flowq_worker.running.execution import Execution
from flowq_worker.running.held_task import HeldTask
from flowq_worker.running.runtime import SlotRuntime
from flowq_worker.slot.shared_state import SharedState, Stage
from photographs import photograph
from servers import wait_for


@flowq.node("unfinished.Photographs")
def photographs(how: str) -> Iterator[flowq.Image]:
    for number in range(2):
        picture: PIL.Image.Image = photograph(number, (256, 256))
        if how == "as the release did":
            picture.save(file := io.BytesIO(), "png")
            yield flowq.Image.from_bytes(file.getvalue())
        else:
            yield flowq.Image.from_pil(picture) if how == "wrapped" else picture


@pytest.mark.parametrize("how", ["wrapped", "bare"])
def test_it_goes_on_from_its_committed_frame(valkey, tmp_path, how):
    bus, blobs, shared = Bus(valkey.url, "test"), open_blobs((tmp_path / "blobs").as_uri()), SharedState(tmp_path)
    first = next(frames_of(definitions["unfinished.Photographs"], {"how": "as the release did"}, None, blobs))
    invocation = tasks.TaskInvocation(
        (), b"h", 1, {"how": how}, 1, hashlib.blake2b(pack(first), digest_size=16).digest()
    )
    task = tasks.Task("id", "job", 0, "node", "unfinished.Photographs", 0, "", None, 60, [invocation])
    runtime = SlotRuntime(WorkerSetup(valkey.url, "", "test"), bus, blobs, shared)

    runtime.reporter.begin(held := HeldTask(task, "slot", shared, Stage.RUNNING))
    Execution(task, held, runtime).run(time.monotonic(), 0)
    wait_for(lambda: runtime.reporter.is_empty)

    signals = [signal for report in Reports(bus).read(tasks.START, 0, 100)[1] for signal in report.signals]
    assert list(map(type, signals)) == [FrameSignal, ClosedSignal, SuccessSignal]
