"""A running job's events as JSON lines, as progress bars on a terminal, or as plain lines in a pipe."""

import re
import sys
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from flowq.cli.terminal import duration, echo, echo_err, escape_controls, one_line
from flowq.farm.interface import Farm
from flowq.farm.obstacle import ObstacleWatch
from flowq.protocol.events import Event, ItemFailed, LogUpdate
from flowq.protocol.jobs import Job, NodeProgress, Progress
from flowq.protocol.values import json_line

_RATE_SECONDS = 60
_LINE_SECONDS = 5
_WAITING_SECONDS = 2
_MOST_BARS = 12
_MOST_WARNINGS = 20


class ProgressDisplay(Protocol):
    """Shows a job's progress. It is given each batch of events, and an empty one now and then."""

    def show(self, events: list[Event]) -> None: ...


def finished_count(node: NodeProgress) -> int:
    """Its items that have ended, in whatever way."""
    return node.done + node.failed + node.dropped + node.aborted


def count_of(node: NodeProgress) -> str:
    total = "?" if node.total is None else f"{node.total:,}"
    others = {"failed": node.failed, "aborted": node.aborted, "dropped": node.dropped}
    return f"{node.done:,}/{total}" + "".join(f", {count:,} {word}" for word, count in others.items() if count)


def label_of(node: NodeProgress) -> str:
    """Editors save ids such as "3" or a UUID, which say nothing by themselves."""
    if re.fullmatch(r"[0-9]+|[0-9a-f-]{16,}", node.node_id):
        return f"{node.node_type.rpartition('.')[2]} {node.node_id[:8]}"
    return node.node_id


def visible_nodes(progress: Progress) -> list[NodeProgress]:
    nodes = [node for node in progress.nodes if node.on_workers] or progress.nodes[-1:]
    unfinished = [node for node in nodes if finished_count(node) != node.total]
    return nodes if len(nodes) <= _MOST_BARS else (unfinished or nodes[-_MOST_BARS:])[:_MOST_BARS]


class _Notices:
    """What a person should be told while the job runs, whatever the form of the rest."""

    def __init__(self, farm: Farm, job: Job) -> None:
        self.progress = job.progress
        self._waiting: dict[str, float | None] = {}
        self._warnings: set[str] = set()
        self._obstacles = ObstacleWatch(farm.obstacle)

    def of(self, events: list[Event]) -> Iterator[str]:
        now = time.monotonic()
        for event in events:
            if event["type"] == "job_progress":
                self.progress = Progress.model_validate(event)
            elif "kept_from" in event:
                continue  # It has not run again. The summary has every failure.
            elif event["type"] in ("log_update", "item_failed") and (line := self._line(event)):
                yield line
        self._waiting = {reason: self._waiting.get(reason, now) for reason in self.progress.waiting_for}
        for reason, since in self._waiting.items():
            if since is not None and now - since > _WAITING_SECONDS:
                self._waiting[reason] = None
                yield f"Waiting for {reason}"
        earlier = self._obstacles.lasting
        if (obstacle := self._obstacles.poll()) and obstacle != earlier:
            yield f"Waiting for {obstacle}"

    def _line(self, event: LogUpdate | ItemFailed) -> str | None:
        if event["type"] == "log_update":
            text, severity = event["content"], event["severity"]
        else:
            text, severity = f"Failed: {event['error']}", "error"
        if severity != "info":
            if text in self._warnings or len(self._warnings) > _MOST_WARNINGS:
                return None
            self._warnings.add(text)
            if len(self._warnings) > _MOST_WARNINGS:
                return "Further retries and failures are only counted."
        key = f" {list(event['key'])}" if event.get("key") else ""
        return f"{event['node_id']}{key}: {one_line(text, 500)}"


class _JsonLines:
    def __init__(self, notices: _Notices) -> None:
        self._notices = notices

    def show(self, events: list[Event]) -> None:
        sys.stdout.write("".join(json_line(event) + "\n" for event in events))
        sys.stdout.flush()
        for notice in self._notices.of([event for event in events if event["type"] == "job_progress"]):
            echo_err(notice)


class _Rates:
    """Each node's pace over about the last minute."""

    def __init__(self) -> None:
        self._samples: dict[str, deque[tuple[float, int]]] = defaultdict(deque)

    def describe(self, node: NodeProgress, progress: Progress) -> str:
        """Its rate, without reused results. The last node that has work also shows the job's time left."""
        samples, now, made = self._samples[node.node_id], time.monotonic(), node.done - node.reused + node.failed
        if made and (not samples or samples[-1][1] != made):
            samples.append((now, made))
        while len(samples) > 8 and now - samples[0][0] > _RATE_SECONDS:
            samples.popleft()
        if len(samples) < 2 or (rate := (made - samples[0][1]) / (samples[-1][0] - samples[0][0])) <= 0:
            return ""
        pace = f"{rate:,.1f}/s" if rate >= 1 else f"{1 / rate:.1f} s each"
        unfinished = [each for each in visible_nodes(progress) if each.done and finished_count(each) != each.total]
        left = progress.seconds_left if unfinished and unfinished[-1] is node else None
        return pace if left is None else f"{pace}, {duration(left)} left"


class _PlainLines:
    def __init__(self, notices: _Notices) -> None:
        self._notices, self._rates = notices, _Rates()
        self._due = time.monotonic() + _LINE_SECONDS / 2
        self._printed: dict[str, str] = {}

    def show(self, events: list[Event]) -> None:
        for notice in self._notices.of(events):
            echo(notice)
        ended = any(event["type"] == "job_update" and "duration" in event for event in events)
        due = ended or time.monotonic() >= self._due
        if due:
            self._due = time.monotonic() + _LINE_SECONDS
        for node in visible_nodes(self._notices.progress):
            rate = self._rates.describe(node, self._notices.progress)
            if due and self._printed.get(node.node_id) != count_of(node):
                self._printed[node.node_id] = count_of(node)
                echo(f"{label_of(node)}: {count_of(node)}  {rate}".rstrip())


class _Bars:
    def __init__(self, notices: _Notices) -> None:
        from rich.progress import BarColumn, SpinnerColumn, TextColumn
        from rich.progress import Progress as Bars

        self._notices, self._rates = notices, _Rates()
        self.bars = Bars(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[count]}", markup=False),
            TextColumn("{task.fields[rate]}", style="dim", markup=False),
        )
        self._starting = self.bars.add_task("Starting", total=None, count="", rate="")
        self._tasks = {"": self._starting}

    def show(self, events: list[Event]) -> None:
        for notice in self._notices.of(events):
            self.bars.console.print(escape_controls(notice), markup=False, highlight=False, emoji=False)
        nodes = {node.node_id: node for node in visible_nodes(self._notices.progress)}
        for name in self._tasks.keys() - nodes.keys() if nodes else ():
            self.bars.remove_task(self._tasks.pop(name))
        for name, node in nodes.items():
            if name not in self._tasks:
                self._tasks[name] = self.bars.add_task(one_line(label_of(node), 30), total=None, count="", rate="")
            fields = {"count": count_of(node), "rate": self._rates.describe(node, self._notices.progress)}
            self.bars.update(self._tasks[name], completed=finished_count(node), total=node.total, **fields)  # type: ignore[arg-type]


@contextmanager
def display_for(farm: Farm, job: Job, as_json: bool) -> Iterator[ProgressDisplay]:
    notices = _Notices(farm, job)
    if as_json or not sys.stdout.isatty():
        yield _JsonLines(notices) if as_json else _PlainLines(notices)
        return
    display = _Bars(notices)
    with display.bars:
        yield display
