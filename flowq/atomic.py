"""Writing a file so that readers see all of it or none."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(target: Path, partial: Path) -> Iterator[Path]:
    """Yield `partial` to be written, and then rename it to `target`. If either step fails, it is removed.

    Both must be on one file system. Nothing is synced, so this guards against a killed process and not a power cut.
    """
    try:
        yield partial
        partial.replace(target)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise
