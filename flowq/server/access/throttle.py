"""Limits how quickly tokens can be guessed."""

import hashlib
import ipaddress
import math
import secrets
import time
from collections.abc import Callable, Iterable

GUESSES = 10
WINDOW_SECONDS = 60
ADDRESSES = 1000
"""Those that are counted apart. While so many have guessed wrongly, all others are counted as one."""
_TRUSTED = 10_000
_OTHERS = "others"


def network_of(address: str) -> str:
    """One IPv6 host has a whole /64 to choose from."""
    try:
        parsed = ipaddress.ip_address(address)
    except ValueError:
        return _OTHERS
    if isinstance(parsed, ipaddress.IPv6Address):
        return str(parsed.ipv4_mapped or ipaddress.ip_network((int(parsed), 64), strict=False))
    return str(parsed)


class Throttle:
    """Counts the different wrong credentials that each address has sent in the last minute.

    Once an address has sent too many, nothing that could be a guess may be let in: a right guess that was let through
    would tell the guesser as much as ever. Only a trusted credential is exempt, which is one that has been right before
    and holds a random part that no guesser can know. The same wrong one again, as from a monitor with an old token,
    is no new guess. It keeps only keyed hashes, and is used from one thread.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._key = clock, secrets.token_bytes(32)
        self._wrong: dict[str, dict[bytes, float]] = {}
        """By network, when each guess stops counting. The network that guessed last is last."""
        self._trusted: dict[bytes, None] = {}

    def _digest(self, credential: str) -> bytes:
        return hashlib.blake2b(credential.encode(errors="replace"), key=self._key, digest_size=16).digest()

    def _counted_as(self, address: str) -> str:
        now = self._clock()
        while self._wrong and max(self._wrong[oldest := next(iter(self._wrong))].values()) <= now:
            del self._wrong[oldest]
        network = network_of(address)
        return network if network in self._wrong or len(self._wrong) < ADDRESSES else _OTHERS

    def _guesses(self, network: str) -> dict[bytes, float]:
        now = self._clock()
        return {guess: ends for guess, ends in self._wrong.get(network, {}).items() if ends > now}

    def wait(self, address: str) -> int:
        """The seconds until a credential from this address may be checked, or 0."""
        if not self._wrong or len(guesses := self._guesses(self._counted_as(address))) < GUESSES:
            return 0
        return max(math.ceil(min(guesses.values()) - self._clock()), 1)

    def count(self, address: str, wrong: Iterable[str]) -> None:
        network = self._counted_as(address)
        guesses = self._guesses(network)
        new = [digest for digest in map(self._digest, wrong) if digest not in guesses][: GUESSES - len(guesses)]
        if new:
            self._wrong.pop(network, None)
            self._wrong[network] = guesses | dict.fromkeys(new, self._clock() + WINDOW_SECONDS)

    def trust(self, credential: str) -> None:
        self._trusted.pop(digest := self._digest(credential), None)
        self._trusted[digest] = None
        if len(self._trusted) > _TRUSTED:
            del self._trusted[next(iter(self._trusted))]

    def trusts(self, credential: str) -> bool:
        return self._digest(credential) in self._trusted
