"""The stream on which slots answer. It is never capped: it is trimmed only behind what SQL has committed."""

import logging
import secrets
from typing import NamedTuple

from flowq.bus.claims import FENCE, Fenced
from flowq.bus.connection import Bus
from flowq.protocol.tasks import Report, decode_report, encode

log = logging.getLogger(__name__)

_ANSWER_SECONDS = 3

_TRIM = (
    FENCE
    + """
for i = 3, #ARGV do redis.call('HDEL', KEYS[3], ARGV[i]) end
redis.call('XTRIM', KEYS[2], 'MINID', ARGV[2])
return 1
"""
)


def _parts(entry: str) -> tuple[int, int]:
    milliseconds, _, number = entry.partition("-")
    return int(milliseconds), int(number)


class ReportPage(NamedTuple):
    cursor: str
    """After the last of them."""
    reports: list[Report]
    bytes: int


class Reports:
    """Slots `send`, and the leader reads and trims."""

    def __init__(self, bus: Bus) -> None:
        self._redis, self._answers = bus.redis, bus.key("answer")
        self._keys = [bus.key("epoch"), bus.key("reports"), bus.key("claims")]
        self._stream = self._keys[1]
        self._trim = bus.redis.register_script(_TRIM)

    def send(self, report: Report) -> None:
        self.send_encoded([encode(report)])

    def send_encoded(self, reports: list[bytes]) -> None:
        """In one round trip. After an error, any of them may have arrived."""
        if len(reports) == 1:
            self._redis.xadd(self._stream, {"m": reports[0]})
            return
        # All or none, or a later one could arrive without an earlier one that a full server refused.
        with self._redis.pipeline(transaction=True) as pipe:
            for report in reports:
                pipe.xadd(self._stream, {"m": report})
            pipe.execute()

    def read(self, cursor: str, wait: float, count: int) -> ReportPage:
        """The reports after `cursor`. It waits that long for the first."""
        answer = self._redis.xread({self._stream: cursor}, count=count, block=int(wait * 1000) or None)
        entries = answer[0][1] if answer else []
        reports = []
        for _, fields in entries:
            try:
                reports.append(decode_report(fields[b"m"]))
            except (ValueError, TypeError, LookupError) as error:
                log.warning("Ignored a report: %s.", error)
        size = sum(len(fields.get(b"m", b"")) for _, fields in entries)
        return ReportPage(entries[-1][0].decode() if entries else cursor, reports, size)

    def ask_for_open_calls(self, job: str) -> bytes | None:
        """A client's question, as a report of no slot. None if no leader answers in time."""
        token = secrets.token_hex(8)
        self.send(Report("", "", job, detail=token))
        # A second at a time, since a longer silence would count as a dead connection.
        answers = (self._redis.blpop([f"{self._answers}:{token}"], 1) for _ in range(_ANSWER_SECONDS))
        return next((bytes(answer[1]) for answer in answers if answer), None)

    def answer(self, token: str, content: bytes) -> None:
        with self._redis.pipeline(transaction=True) as pipe:
            pipe.rpush(key := f"{self._answers}:{token}", content).expire(key, _ANSWER_SECONDS).execute()

    def is_behind(self, cursor: str) -> bool:
        """Whether the stream began anew at an earlier time, as on a replacement server with a slower clock."""
        newest = self._redis.xrevrange(self._stream, count=1)
        return bool(newest) and _parts(newest[0][0].decode()) < _parts(cursor)

    def trim(self, epoch: int, cursor: str, tasks: list[str]) -> None:
        """Forget the committed reports and the claims of these tasks. This works on a full server too."""
        milliseconds, number = _parts(cursor)
        if self._trim(self._keys, [epoch, f"{milliseconds}-{number + 1}", *tasks]) is None:
            raise Fenced
