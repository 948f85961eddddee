"""The timeline as text: a strip for each slot, with a letter for each job."""

import shutil
import string
import time
from collections import Counter
from collections.abc import Mapping

from flowq.cli.reports.usage import money
from flowq.cli.terminal import duration, echo, table
from flowq.protocol.operating import SlotTimeline, Timeline

_LOADING, _IO_WAIT, _WAITING, _ANOTHER_JOB = "+", "~", ".", "#"
_NARROWEST, _WIDEST, _FIGURES_WIDTH = 30, 120, 42


def _strip(slot: SlotTimeline, timeline: Timeline, width: int, letters: Mapping[str, str]) -> str:
    """Each character shows what took most of its time."""
    each = (timeline.end - timeline.start) / width
    cells = [Counter[str]() for _ in range(width)]
    for span in slot.spans:
        working = letters.get(span.jobs[0], _ANOTHER_JOB) if span.jobs else _ANOTHER_JOB
        parts = {working: span.busy, _LOADING: span.loading, _IO_WAIT: span.line, _WAITING: span.waiting}
        start, end = (span.start - timeline.start) / each, (span.end - timeline.start) / each
        for cell in range(max(int(start), 0), min(int(end) + 1, width)):
            if (overlap := min(end, cell + 1) - max(start, cell)) > 0:
                cells[cell].update({mark: round(1000 * part * overlap / (end - start)) for mark, part in parts.items()})
    return "".join(cell.most_common(1)[0][0] if cell.total() else " " for cell in cells)


def _share(part: float, slot: SlotTimeline) -> str:
    return f"{part / ((slot.busy + slot.loading + slot.line + slot.waiting) or 1):.0%}"


def show_timeline(timeline: Timeline, hours: float) -> None:
    if not timeline.slots:
        echo(f"No slot has been seen in the last {hours:g} h. A farm that is running records them every 10 s.")
        return
    jobs = Counter[str]()
    for slot in timeline.slots:
        jobs.update(slot.jobs)
    letters = {job: letter for (job, _), letter in zip(jobs.most_common(), string.ascii_uppercase, strict=False)}
    names = [slot.name + " (gone)" * (not slot.is_present) for slot in timeline.slots]
    name_width = max(map(len, names))
    width = min(max(shutil.get_terminal_size((120, 0)).columns - name_width - _FIGURES_WIDTH, _NARROWEST), _WIDEST)
    start, end = (time.strftime("%a %H:%M:%S", time.localtime(moment)) for moment in (timeline.start, timeline.end))
    echo(f"{'SLOT':{name_width}}  {start}{end:>{width + 2 - len(start)}}  BUSY  LOADING  WAITING  I/O   COST")
    for name, slot in zip(names, timeline.slots, strict=True):
        busy, loading, waiting, io_wait = (
            _share(part, slot) for part in (slot.busy, slot.loading, slot.waiting, slot.line)
        )
        figures = f"{busy:4}  {loading:7}  {waiting:7}  {io_wait:4}  {'-' if slot.cost is None else money(slot.cost)}"
        echo(f"{name:{name_width}}  |{_strip(slot, timeline, width, letters)}|  {figures}")
    echo(f"\nA letter: working for that job.  {_LOADING} loading  {_WAITING} no work  {_IO_WAIT} I/O wait  blank: away")
    if jobs:
        echo()
        rows = [(letters.get(job, _ANOTHER_JOB), job, duration(seconds)) for job, seconds in jobs.most_common(50)]
        table(("", "JOB", "SLOT TIME"), rows)
    if costs := [slot.cost for slot in timeline.slots if slot.cost is not None]:
        echo(f"\nThe slots with a price cost {money(sum(costs))} in this time, with or without work.")
