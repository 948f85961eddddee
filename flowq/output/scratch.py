"""Tables in a temporary file, so that a million images need no more memory than ten."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager


def open_scratch() -> sqlite3.Connection:
    """The file has no name, so it goes with the process. Any one thread at a time may use it."""
    tables = sqlite3.connect("", check_same_thread=False)
    tables.execute("PRAGMA journal_mode = OFF")
    return tables


@contextmanager
def as_disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"{error}, in the folder for temporary files") from None


@contextmanager
def scratch() -> Iterator[sqlite3.Connection]:
    with as_disk_errors(), closing(open_scratch()) as tables:
        yield tables
