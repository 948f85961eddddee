"""A task runs only if its slot claims it first, so a repeated or withdrawn Celery message does nothing.

An entry is a state byte followed by the `Claim`, from which a new leader adopts the task. Removing the entry of a
running task cancels it. Every change by a coordinator checks its epoch, which fences out one that was only paused.
"""

from collections.abc import Iterable, Mapping, Sequence

from flowq.bus.connection import Bus
from flowq.protocol.tasks import Claim, decode_claim, encode

FENCE = """
local epoch = tonumber(redis.call('GET', KEYS[1]) or '0')
if epoch > tonumber(ARGV[1]) then return false end
"""

# A new leader must get in when Redis is full, since only a leader can make room by trimming the reports.
_EVEN_IF_FULL = "#!lua flags=allow-oom"

_OFFER = (
    FENCE
    + """
local queues = #KEYS - 2
for i = 2 + queues, #ARGV, 2 do redis.call('HSETNX', KEYS[2], ARGV[i], 'o' .. ARGV[i + 1]) end
for i = 1, queues do redis.call('LPUSH', KEYS[2 + i], ARGV[1 + i]) end
return {}
"""
)

_ESTABLISH = (
    _EVEN_IF_FULL
    + FENCE
    + """
for i = 2, #ARGV, 2 do redis.call('HSETNX', KEYS[2], ARGV[i], 'c' .. ARGV[i + 1]) end
redis.call('SET', KEYS[1], ARGV[1])
return redis.call('HGETALL', KEYS[2])
"""
)

_WITHDRAW = (
    FENCE
    + """
local claimed = {}
for i = 3, #ARGV do
    local running = string.sub(redis.call('HGET', KEYS[2], ARGV[i]) or '', 1, 1) == 'c'
    if running then claimed[#claimed + 1] = ARGV[i] end
    if not running or ARGV[2] == 'all' then redis.call('HDEL', KEYS[2], ARGV[i]) end
end
return claimed
"""
)

_CLAIM = """
local entry = redis.call('HGET', KEYS[1], ARGV[1])
if not entry or string.sub(entry, 1, 1) ~= 'o' then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], 'c' .. string.sub(entry, 2))
return 1
"""


class Fenced(Exception):
    """Redis has heard from a later leader."""


def _flat(claims: Mapping[str, Claim]) -> list[str | bytes]:
    return [part for task, claim in claims.items() for part in (task, encode(claim))]


def _readable(data: bytes) -> Claim | None:
    try:
        return decode_claim(data)
    except (ValueError, TypeError):
        return None


class Claims:
    """The hash of claims, as the leader and the slots use it."""

    def __init__(self, bus: Bus) -> None:
        self._redis = bus.redis
        self._epoch, self._claims = bus.key("epoch"), bus.key("claims")
        self._scripts = {
            script: bus.redis.register_script(script) for script in (_OFFER, _ESTABLISH, _WITHDRAW, _CLAIM)
        }

    def _as_leader(self, script: str, epoch: int, *arguments: str | bytes, keys: Iterable[str] = ()) -> list[bytes]:
        answer: list[bytes] | None = self._scripts[script]([self._epoch, self._claims, *keys], [epoch, *arguments])
        if answer is None:
            raise Fenced
        return answer

    def known_epoch(self) -> int:
        return int(self._redis.get(self._epoch) or 0)

    def tasks(self) -> set[str]:
        return {task.decode() for task in self._redis.hkeys(self._claims)}

    def establish(self, epoch: int, running: Mapping[str, Claim]) -> dict[str, Claim | None]:
        """Fence out earlier leaders, put back the entries that a wiped Redis has lost, and get all entries.

        One that this flowq cannot read is None.
        """
        flat = self._as_leader(_ESTABLISH, epoch, *_flat(running))
        return {task.decode(): _readable(entry[1:]) for task, entry in zip(flat[::2], flat[1::2], strict=True)}

    def offer(self, epoch: int, tasks: Mapping[str, Claim], messages: Sequence[tuple[str, str]] = ()) -> None:
        """Each of `messages` is the key of a queue and what to put on it, in the same step."""
        queued = (message for _, message in messages)
        self._as_leader(_OFFER, epoch, *queued, *_flat(tasks), keys=(key for key, _ in messages))

    def take_back(self, epoch: int, tasks: Sequence[str]) -> set[str]:
        """Withdraw those that are not claimed. Returns the others."""
        return {task.decode() for task in self._as_leader(_WITHDRAW, epoch, "open", *tasks)}

    def remove(self, epoch: int, tasks: Sequence[str]) -> set[str]:
        """Returns those that had been claimed."""
        return {task.decode() for task in self._as_leader(_WITHDRAW, epoch, "all", *tasks)}

    def claim(self, task: str) -> bool:
        return bool(self._scripts[_CLAIM]([self._claims], [task]))

    def withdrawn(self, tasks: Sequence[str]) -> set[str]:
        """Those whose claims were removed. Without an epoch Redis was wiped, and nobody has cancelled anything."""
        with self._redis.pipeline(transaction=False) as pipe:
            pipe.exists(self._epoch)
            for task in tasks:
                pipe.hexists(self._claims, task)
            has_epoch, *standing = pipe.execute()
        return {task for task, stands in zip(tasks, standing, strict=True) if has_epoch and not stands}
