"""An ICC profile for the colours that a HEIC or AVIF file names by number (ITU-T H.273), as many cameras' do.

With one, such a photo is handled as any other that has a profile.
"""

import functools
import math
import struct
from collections.abc import Callable

_COLORANTS = {
    1: ((0.43607, 0.22249, 0.01392), (0.38515, 0.71687, 0.09708), (0.14307, 0.06061, 0.71410)),  # sRGB
    9: ((0.67348, 0.27904, -0.00193), (0.16566, 0.67534, 0.02998), (0.12505, 0.04561, 0.79684)),  # BT.2020
    12: ((0.51512, 0.24120, -0.00105), (0.29198, 0.69225, 0.04189), (0.15710, 0.06657, 0.78407)),  # Display P3
}
"""By the number of the primaries: red, green and blue in XYZ, adapted to ICC's white."""
_WHITE = (0.96420, 1.0, 0.82491)
_SAMPLES = 1024
_KNEE = 0.75
"""Of an HDR photo, light up to this share of paper white is kept as it is, and all above is eased into the rest."""


def _srgb(level: float) -> float:
    return level / 12.92 if level <= 0.04045 else math.pow((level + 0.055) / 1.055, 2.4)


def _eased(light: float) -> float:
    return light if light <= _KNEE else 1 - (1 - _KNEE) ** 2 / (light + 1 - 2 * _KNEE)


def _pq(level: float) -> float:
    """SMPTE ST 2084, with paper white at 203 of its 10,000 nits."""
    power = math.pow(level, 1 / 78.84375)
    return _eased(
        math.pow(max(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power), 1 / 0.1593017578125) * 10_000 / 203
    )


def _hlg(level: float) -> float:
    """ARIB STD-B67 on a display of 1,000 nits, with the same paper white."""
    scene = level * level / 3 if level <= 0.5 else (math.exp((level - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return _eased(math.pow(scene, 1.2) * 1_000 / 203)


_CURVES: dict[int, Callable[[float], float]] = {8: float, 16: _pq, 18: _hlg}
"""By the number of the transfer function: from a level to light. Viewers show all the others as sRGB."""


@functools.lru_cache(maxsize=16)
def profile_for(primaries: int, transfer: int) -> bytes | None:
    """None for sRGB, and for what is not known."""
    primaries = primaries if primaries in _COLORANTS else 1
    if primaries == 1 and transfer not in _CURVES:
        return None
    light = _CURVES.get(transfer, _srgb)
    samples = (round(65_535 * light(step / (_SAMPLES - 1))) for step in range(_SAMPLES))
    curve = b"curv" + struct.pack(f">4xI{_SAMPLES}H", _SAMPLES, *samples)
    name = f"H.273 primaries {primaries}, transfer {transfer}\0".encode()
    tags = {
        b"desc": b"desc" + struct.pack(">4xI", len(name)) + name + bytes(78),
        b"wtpt": b"XYZ \0\0\0\0" + _xyz(_WHITE),
    }
    for channel, colorant in zip((b"r", b"g", b"b"), _COLORANTS[primaries], strict=True):
        tags |= {channel + b"XYZ": b"XYZ \0\0\0\0" + _xyz(colorant), channel + b"TRC": curve}
    return _assembled(tags)


def _xyz(colour: tuple[float, float, float]) -> bytes:
    return struct.pack(">3i", *(round(part * 65_536) for part in colour))


def _assembled(tags: dict[bytes, bytes]) -> bytes:
    """A version 2 display profile: its header, a table of its tags, and their contents."""
    start, table, contents = 128 + 4 + 12 * len(tags), b"", b""
    for signature, content in tags.items():
        table += struct.pack(">4sII", signature, start + len(contents), len(content))
        contents += content + bytes(-len(content) % 4)
    header = struct.pack(">I4xI12s12x4s28x", start + len(contents), 0x02100000, b"mntrRGB XYZ ", b"acsp") + _xyz(_WHITE)
    return header.ljust(128, b"\0") + struct.pack(">I", len(tags)) + table + contents
