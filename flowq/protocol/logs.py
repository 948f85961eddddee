"""Log lines, as text or JSON, with the job, node and key that they concern and without passwords."""

import io
import json
import logging
import os
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_SUBJECTS = ("job", "node", "key", "slot")
_SECRETS = re.compile(r"(://[^:/\s]{0,256}:)\S{0,4096}(?=@)|([?&]\w{0,32}(?:password|token|api_key)=)[^&\s\"]+")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029]")
_OPENING = '{"time": "'
_LONGEST_LINE = 1 << 16

_printed = logging.getLogger("flowq.printed")
_concern: dict[str, object] = {}


def redacted(text: str) -> str:
    return _SECRETS.sub(lambda found: f"{found[1] or found[2]}***", text)


@contextmanager
def concerning(**subjects: object) -> Iterator[None]:
    """Whatever this process logs meanwhile is about these, in any thread. A slot runs one invocation at a time."""
    global _concern
    _concern = subjects
    try:
        yield
    finally:
        _concern = {}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, fixed: dict[str, str]) -> None:
        super().__init__()
        self._as_json, self._fixed = as_json, fixed

    def format(self, record: logging.LogRecord) -> str:
        named = {name: getattr(record, name) for name in _SUBJECTS if hasattr(record, name)}
        subjects = self._fixed | _concern | named
        time, level = self.formatTime(record, "%Y-%m-%dT%H:%M:%S%z"), record.levelname.lower()
        message = redacted(super().format(record)).rstrip()
        if self._as_json:
            return json.dumps({"time": time, "level": level, **subjects, "message": message}, default=str)
        about = "".join(f" {name}={value}" for name, value in subjects.items())
        # Users' text can neither move the cursor nor pass for a line of its own.
        line = f"{time} {level}{about}: {message}".replace("\n", "\n    ")
        return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], line)


class _Handler(logging.StreamHandler[TextIO]):
    def handleError(self, record: logging.LogRecord) -> None:
        """The usual report goes to standard error, which may lead back here, and shows the arguments unredacted."""
        with suppress(Exception):
            text = f"A line from {record.pathname}:{record.lineno} could not be logged."
            print(self.format(logging.makeLogRecord({"levelname": "ERROR", "msg": text})), file=self.stream, flush=True)


class _Printed(io.RawIOBase):
    """Stands behind a standard stream, and logs each of its lines."""

    def __init__(self, descriptor: int, level: int) -> None:
        self._descriptor, self._level, self._rest = descriptor, level, b""
        self.name = descriptor

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        *lines, self._rest = re.split(rb"[\r\n]", self._rest + bytes(data))
        if len(self._rest) > _LONGEST_LINE:
            lines, self._rest = [*lines, self._rest], b""
        for line in filter(bytes.strip, lines):
            _printed.log(self._level, "%s", line.decode(errors="backslashreplace"))
        return len(data)

    def as_text(self) -> TextIO:
        return io.TextIOWrapper(self, "utf-8", "backslashreplace", write_through=True)


def _uncaught(kind: Any, error: Any, trace: Any, *_: object) -> None:
    if kind is not SystemExit:
        logging.getLogger("flowq").error("An error was not handled.", exc_info=(kind, error, trace))


def configure_logs(as_json: bool, **fixed: str) -> None:
    handler = _Handler(sys.__stderr__)
    handler.setFormatter(_Formatter(as_json, fixed))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in ("flowq", "flowq_worker"):
        logging.getLogger(name).setLevel(logging.INFO)
    # Past any handler that a node adds, which might write to standard error and so come back here for ever.
    _printed.handlers, _printed.propagate = [handler], False
    logging.captureWarnings(True)
    sys.excepthook, threading.excepthook = _uncaught, lambda arguments: _uncaught(*arguments)
    if as_json:
        sys.stdout, sys.stderr = _Printed(1, logging.INFO).as_text(), _Printed(2, logging.WARNING).as_text()


def json_outlet(slot: str) -> int:
    """A pipe for a slot's output, which makes JSON of what native code and subprocesses write to it too."""
    source, outlet = os.pipe()

    def relay() -> None:
        with os.fdopen(source, errors="backslashreplace") as lines:
            while line := lines.readline(64 * _LONGEST_LINE):
                raw, opening, rest = line.partition(_OPENING)
                try:
                    json.loads(logged := opening + rest)
                except (ValueError, RecursionError):
                    raw, logged = line, ""
                if raw.strip():
                    _printed.warning("%s", raw, extra={"slot": slot})
                with suppress(OSError):  # A log that cannot be written must not block the slot.
                    os.write(2, (logged.rstrip() + "\n").encode() if logged else b"")

    threading.Thread(target=relay, daemon=True).start()
    return outlet
