"""Writing a file so that readers see all of it or none."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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


def read_or_create(path: Path, new: Callable[[], str]) -> str:
    """A secret, in a private file. A link cannot replace a file, so two processes that start together agree."""
    import tempfile

    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as file, suppress(FileExistsError):
            print(new(), file=file, flush=True)
            os.fsync(file.fileno())
            os.link(file.name, path)
    return path.read_text(errors="replace").strip()
