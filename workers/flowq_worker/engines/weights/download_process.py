"""Fetches files into the hub's cache, in a process of its own: a transfer that hangs in native code can only be killed.

It reads a repository, a commit and files as JSON. It prints a line of JSON as bytes arrive, and one if it fails.
"""

import json
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, Self

import huggingface_hub

from flowq.protocol.errors import describe
from flowq_worker.engines.weights.load_errors import is_transient, reason_for

_AT_ONCE = 8
_printing = threading.Lock()


def _report(**fields: object) -> None:
    with _printing:
        print(json.dumps(fields), flush=True)


class _Bar:
    """The `tqdm_class` that reports progress. The hub's client documents that it need only mimic tqdm."""

    def __init__(self, *_: Any, **__: Any) -> None:
        self.total = self.n = 0
        _report(written=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __getattr__(self, _: str) -> Any:
        return lambda *_, **__: None

    def update(self, size: float | None = 1) -> None:
        if size:
            _report(written=size)

    def update_transfer(self, size: float | None = 1) -> None:
        """An undocumented callback, and the only sign of life from Xet, which can receive long before it writes."""
        if size:
            _report(written=0)


def main() -> None:
    repository, commit, files = json.load(sys.stdin)
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        fetch = huggingface_hub.hf_hub_download
        for done in as_completed([pool.submit(fetch, repository, f, revision=commit, tqdm_class=_Bar) for f in files]):
            if isinstance(error := done.exception(), Exception):
                final = not is_transient(error) and isinstance(error, OSError | ValueError)
                _report(error=reason_for(error) if final else describe(error), final=final)
                os._exit(1)  # The pool would wait for the others.
            _report(written=0)


if __name__ == "__main__":
    main()
