"""Named channels as Redis streams. They are capped, and removed when their job's run ends."""

from flowq.bus.connection import Bus

_KEPT = 100_000

_APPEND = """
local number = redis.call('HINCRBY', KEYS[1], KEYS[2], 1)
redis.call('XADD', KEYS[2], 'MAXLEN', '~', ARGV[2], '0-' .. number, 'm', ARGV[1])
for _, key in ipairs(KEYS) do redis.call('EXPIRE', key, 7 * 86400) end
"""


class RedisChannels:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._append = bus.redis.register_script(_APPEND)

    def _keys(self, job: str, channel: str = "") -> list[bytes]:
        index = self._bus.key(f"channels:{job}")
        return [index.encode(), f"{index}:{channel}".encode(errors="surrogatepass")]

    def append(self, job: str, channel: str, message: bytes) -> None:
        self._append(self._keys(job, channel), [message, _KEPT])

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        answer = self._bus.redis.xread({self._keys(job, channel)[1]: f"0-{after}"}, count=256, block=int(wait * 1000))
        return [(int(entry[2:]), fields[b"m"]) for entry, fields in answer[0][1]] if answer else []

    def remove(self, job: str) -> None:
        index = self._keys(job)[0]
        self._bus.redis.delete(index, *self._bus.redis.hkeys(index))
