"""Plain text for people. Users' text cannot move the cursor or change the colours."""

import os
import re
import sys
from collections.abc import Iterable, Sequence

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_BARE_IN_JSON = re.compile(r"[\x7f-\x9f\u2028\u2029]")
_MOST_PROBLEMS = 200


def escape_controls(text: object) -> str:
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", str(text))


def one_line(text: object, length: int) -> str:
    line = " ".join(escape_controls(text).split())
    return line if len(line) <= length else f"{line[: length - 3]}..."


def echo(text: object = "") -> None:
    print(escape_controls(text), flush=True)


def echo_json(line: str) -> None:
    print(_BARE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", line), flush=True)


def discard_stdout() -> None:
    """Standard output has failed, and would fail again as Python exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def echo_err(text: object) -> None:
    """Beside the command's real output."""
    print(escape_controls(text), file=sys.stderr, flush=True)


def echo_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        echo_err(f"Warning: {warning}")


def echo_problems(problems: Sequence[str]) -> None:
    if len(problems) == 1:
        echo_err(problems[0])
        return
    echo_err(f"{len(problems):,} problems:")
    for problem in problems[:_MOST_PROBLEMS]:
        echo_err(f"- {problem}")
    if len(problems) > _MOST_PROBLEMS:
        echo_err(f"... and {len(problems) - _MOST_PROBLEMS:,} more.")


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(heading), *([one_line(cell, 200) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def duration(seconds: float) -> str:
    if seconds < 59.5:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds) // 60, 60)
    return f"{hours} h {minutes:02d} min" if hours else f"{minutes} min {round(seconds) % 60:02d} s"
