"""A job's failures in words, by cause."""

from collections.abc import Iterator

from flowq.cli.terminal import one_line
from flowq.farm.interface import Farm
from flowq.protocol.jobs import Job
from flowq.protocol.reruns import FailedItem, FailureGroup
from flowq.protocol.tracebacks import place_in
from flowq.protocol.values import json_line
from flowq.protocol.wording import counted

_MOST_SHOWN = 10


def item_lines(item: FailedItem) -> Iterator[str]:
    tries = counted(item["attempts"], "attempt")
    yield f"Failed: {item['node']} {list(item['key'])} after {tries}: {one_line(item['error'], 400)}"
    if place := place_in(item.get("traceback", "")):
        yield f"  at {one_line(place, 400)}"
    yield f"  inputs: {one_line(json_line(_identifying_first(item['inputs'])), 300)}"
    if images := [image.get("name") or f"blob {image['sha256'][:12]}" for image in item["images"]]:
        yield f"  images: {one_line(', '.join(images), 300)}"


def group_lines(group: FailureGroup, examples: int) -> Iterator[str]:
    yield f"Group {group['id']}, {counted(group['count'], 'item')} of {group['node']}: {one_line(group['cause'], 300)}"
    for item in group["items"][:examples]:
        yield from item_lines(item)


def summary_lines(farm: Farm, job: Job) -> Iterator[str]:
    """Where there are too many to show, different causes say more than one cause again and again."""
    groups = farm.reruns.failure_groups(job.id, _MOST_SHOWN)
    total, shown = sum(group["count"] for group in groups), groups[:_MOST_SHOWN]
    examples = _MOST_SHOWN if total <= _MOST_SHOWN else 2 if len(shown) <= _MOST_SHOWN // 2 else 1
    for group in shown:
        yield from group_lines(group, examples)
    if more := total - sum(min(group["count"], examples) for group in shown):
        yield f"... and {more:,} more, all in failures.jsonl."
    if len(groups) > len(shown):
        yield f"`flowq failures {job.id}` shows all {len(groups):,} groups."
    if len(groups) > 1:
        yield f"To run one group again by itself: `flowq retry {job.id} {groups[0]['id']}`."


def _identifying_first(inputs: dict[str, object]) -> dict[str, object]:
    """What identifies an image comes first, since the line is cut."""
    ordered = {name: inputs[name] for name in ("row", "prompt", "seed") if name in inputs} | inputs
    return {name: value for name, value in ordered.items() if value is not None}
