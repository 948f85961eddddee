"""Named channels as Redis streams. They are capped, and set aside for a last look when their job's run ends."""

from flowq.bus.connection import Bus

_KEPT = 100_000
_PAGE = 256
LINGER_SECONDS = 30

_APPEND = """
local number = redis.call('HINCRBY', KEYS[1], KEYS[2], 1)
redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[2], '0-' .. number, 'm', ARGV[1])
for _, key in ipairs(KEYS) do redis.call('EXPIRE', key, 7 * 86400) end
"""

# The keys are the indexes of the live channels and of the ended ones. A channel's key begins with its index's.
_SET_ASIDE = """#!lua flags=allow-oom
for _, old in ipairs(redis.call('HKEYS', KEYS[2])) do redis.call('DEL', old) end
redis.call('DEL', KEYS[2])
for _, live in ipairs(redis.call('HKEYS', KEYS[1])) do
    local ended = KEYS[2] .. string.sub(live, #KEYS[1] + 1)
    redis.call('HSET', KEYS[2], ended, redis.call('HGET', KEYS[1], live))
    if redis.call('EXISTS', live) == 1 then redis.call('RENAME', live, ended) end
    redis.call('EXPIRE', ended, ARGV[1])
end
redis.call('EXPIRE', KEYS[2], ARGV[1])
redis.call('DEL', KEYS[1])
"""


class RedisChannels:
    """The SDK's `ChannelLog` on a farm. A channel's messages are numbered from 1."""

    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._append = bus.redis.register_script(_APPEND)
        self._set_aside = bus.redis.register_script(_SET_ASIDE)

    def _keys(self, job: str, channel: str = "", ended: bool = False) -> list[bytes]:
        index = self._bus.key(f"{'ended-' * ended}channels:{job}")
        return [index.encode(), f"{index}:{channel}".encode(errors="surrogatepass")]

    def append(self, job: str, channel: str, message: bytes) -> None:
        self._append(self._keys(job, channel), [message, _KEPT])

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        answer = self._bus.redis.xread({self._keys(job, channel)[1]: f"0-{after}"}, count=_PAGE, block=int(wait * 1000))
        return [(int(entry[2:]), fields[b"m"]) for entry, fields in answer[0][1]] if answer else []

    def look(self, job: str, channel: str, after: int, live: bool, ended: bool) -> tuple[list[tuple[int, bytes]], int]:
        """As `read`, at once, among the live channels or else the ended ones. Also gives the last message's number."""
        places = [self._keys(job, channel)] * live + [self._keys(job, channel, ended=True)] * ended
        with self._bus.redis.pipeline(transaction=True) as pipe:
            for index, stream in places:
                pipe.xrange(stream, f"0-{after + 1}", count=_PAGE).hget(index, stream)
            answers = pipe.execute()
        for entries, last in zip(answers[::2], answers[1::2], strict=True):
            if last:
                return [(int(entry[2:]), fields[b"m"]) for entry, fields in entries], int(last)
        return [], 0

    def remove(self, job: str) -> None:
        """The next run finds them empty. A client that is reading one still gets its last messages."""
        self._set_aside([self._keys(job)[0], self._keys(job, ended=True)[0]], [LINGER_SECONDS])
