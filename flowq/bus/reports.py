"""The stream on which slots answer. It is never capped: it is trimmed only behind what SQL has committed."""

import logging

from flowq.bus.claims import FENCE, Fenced
from flowq.bus.connection import Bus
from flowq.protocol.tasks import Report, decode_report, encode

log = logging.getLogger(__name__)

START = "0-0"

_SETTLE = (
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


class Reports:
    def __init__(self, bus: Bus) -> None:
        self._redis = bus.redis
        self._keys = [bus.key("epoch"), bus.key("reports"), bus.key("claims")]
        self._stream = self._keys[1]
        self._settle = bus.redis.register_script(_SETTLE)

    def send(self, report: Report) -> None:
        self._redis.xadd(self._stream, {"m": encode(report)})

    def read(self, cursor: str, wait: float, count: int) -> tuple[str, list[Report]]:
        """The reports after `cursor`, and the cursor after them."""
        answer = self._redis.xread({self._stream: cursor}, count=count, block=int(wait * 1000) or None)
        entries = answer[0][1] if answer else []
        reports = []
        for _, fields in entries:
            try:
                reports.append(decode_report(fields[b"m"]))
            except (ValueError, TypeError, KeyError) as error:
                log.warning("Ignored a report: %s.", error)
        return entries[-1][0].decode() if entries else cursor, reports

    def is_behind(self, cursor: str) -> bool:
        """Whether the stream began anew at an earlier time, as on a replacement server with a slower clock."""
        newest = self._redis.xrevrange(self._stream, count=1)
        return bool(newest) and _parts(newest[0][0].decode()) < _parts(cursor)

    def settle(self, epoch: int, cursor: str, tasks: list[str]) -> None:
        """Forget the committed reports and the claims of these tasks. This works on a full server too."""
        milliseconds, number = _parts(cursor)
        if self._settle(self._keys, [epoch, f"{milliseconds}-{number + 1}", *tasks]) is None:
            raise Fenced
