"""Protocol 1 as the release wrote it. Its reports and claims outlive an upgrade in Redis, and are still read."""

import pytest

from flowq.protocol import tasks
from flowq.protocol.signals import (
    ClosedSignal,
    DroppedSignal,
    FailureSignal,
    FrameSignal,
    NoticeSignal,
    SuccessSignal,
    UnstartedSignal,
)

TASK = (
    "9c01a26964a36a6f6207a16ea3612e4201a16dcb4004000000000000cb3fe000000000000091969103c401680281a1610101c4016491a22f72"
)
REPORT = (
    "9c01a173a26964a36a6f62a16e9796a56672616d659103c4016800c40164c4016694ac6c696e656167655f646f6e659103c4016891a178"
    "94b46c696e656167655f73636f70655f636c6f7365649103c4016881a1670296b367656e65726174696f6e5f636f6d706c6574659103c4"
    "016801c3c4016f97a76661696c7572659103c40168a46e6f6465c2a165a17493a872657475726e65649103c4016894a66e6f7469636590"
    "c40081a474797065aa6c6f675f757064617465a4646f6e65a0cb3ff800000000000001cb3fe000000000000091a16d"
)
HEARTBEAT = "9d01a16201a5726561647991a3677075cb4038000000000000a463756461a16391a16d91a26964a17302a0"
CLAIM = "9501a173a36a6f62a16e919103"


@pytest.mark.parametrize(("decode", "message"), [(tasks.decode_task, TASK), (tasks.decode_heartbeat, HEARTBEAT)])
def test_a_host_that_was_not_upgraded_is_told_apart(decode, message):
    with pytest.raises(tasks.OtherProtocol, match="it speaks protocol 1, and this flowq speaks 2"):
        decode(bytes.fromhex(message))


def test_a_report_that_the_release_left_in_redis_is_read():
    place = (3,), b"h"
    signals = [
        FrameSignal(*place, 0, b"d", b"f"),
        DroppedSignal(*place, ["x"]),
        ClosedSignal(*place, {"g": 2}),
        SuccessSignal(*place, 1, True, b"o"),
        FailureSignal(*place, "node", False, "e", "t"),
        UnstartedSignal(*place),
        NoticeSignal((), b"", {"type": "log_update"}),
    ]
    report = tasks.Report("s", "id", "job", "n", signals, "done", "", 1.5, 1, 0.5, ["m"])
    decoded = tasks.decode_report(bytes.fromhex(REPORT))
    assert (decoded, list(map(type, decoded.signals))) == (report, list(map(type, signals)))


def test_a_claim_that_the_release_left_in_redis_is_read():
    assert tasks.decode_claim(bytes.fromhex(CLAIM)) == tasks.Claim("s", "job", "n", [(3,)])
