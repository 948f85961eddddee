"""A row's identity, which other rows do not change, and the seed that follows from it.

Stored jobs depend on these formulas.
"""

import json
from collections.abc import Sequence
from hashlib import blake2b
from typing import Self

from flowq.protocol.errors import PermanentError
from flowq.protocol.values import Values

_SEEDS = 2**32
"""Every engine takes these, and a spreadsheet keeps their digits."""
_STRIDE = 2_654_435_769
"""Odd, and the golden share of `_SEEDS`: equal rows never get one seed, nor ones so near that --seeds would overlap."""


class EqualRows:
    """Gives each row its `identity`, and as `repeat` the number of rows before it that have the same."""

    def __init__(self, file_settings: Sequence[str]) -> None:
        from flowq.output.scratch import open_scratch

        self._file_settings = file_settings
        self._seen = open_scratch()
        self._seen.execute("CREATE TABLE seen (identity INTEGER PRIMARY KEY, repeat)")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._seen.close()

    def identify(self, row: Values) -> Values:
        """A photo is told from the others by its name, since a whole folder may have one prompt."""
        settings = row["settings"]
        words = [row.get("prompt", ""), sorted(row.get("variables", {}).items())]
        files = [(name, settings[name]) for name in sorted(self._file_settings) if name in settings]
        # A row for a ComfyUI workflow may have its words in the inputs of nodes.
        others = [] if any(words) else sorted(pair for pair in settings.items() if "." in pair[0])
        digest = blake2b(json.dumps([words, files, others]).encode(), digest_size=8).digest()
        counting = "INSERT INTO seen VALUES (?, 0) ON CONFLICT DO UPDATE SET repeat = repeat + 1 RETURNING repeat"
        (repeat,) = self._seen.execute(counting, (int.from_bytes(digest, signed=True),)).fetchone()
        return {"identity": digest.hex(), "repeat": repeat}


def first_seed(seed: int, row: Values) -> int:
    if "identity" not in row:
        raise PermanentError('A row\'s own seed needs a table that is read at submission. Give Rows a path as "table".')
    start = blake2b(f"seed {seed} {row['identity']}".encode(), digest_size=4).digest()
    return (int.from_bytes(start) + int(row["repeat"]) * _STRIDE) % _SEEDS


def key_of_choices(seed: int, row: Values) -> bytes:
    """`seed` is the image's own."""
    return f"{seed} {row.get('identity')} {row.get('repeat')}".encode()
