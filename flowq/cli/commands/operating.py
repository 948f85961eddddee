"""`flowq priority`, `drain`, `unload`, `timeline` and `cost`."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.terminal import echo, echo_err, echo_json
from flowq.protocol.errors import FlowqError
from flowq.protocol.job_defaults import MAX_PRIORITY, MIN_PRIORITY
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.protocol.farm import SlotView

_NAME = "A slot, or a host: a slot's name without its last two parts."
_GONE_SECONDS = 3.0


def priority(
    job_id: o.JobArgument,
    priority: Annotated[
        int, typer.Argument(min=MIN_PRIORITY, max=MAX_PRIORITY, metavar="N", help="A higher job gets the slots first.")
    ],
) -> None:
    """Change a job's priority. One that is paused stays paused."""
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.jobs import ACTIVE

    with FarmConnection() as connection:
        job = connection.farm.operator.set_priority(job_id, priority)
    effect = "It decides the next free slot." if job.status in ACTIVE else f"It is {job.status}, and stays so."
    echo(f"The job {job.id} has priority {job.options.priority}. {effect}")


def drain(
    name: Annotated[str, typer.Argument(metavar="NAME", help=_NAME)],
    undo: Annotated[bool, typer.Option("--undo", help="Give it work again.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Return only once it is safe to switch off.")] = False,
    as_json: o.Json = False,
) -> None:
    """Give a slot or a host no new work, until that is undone. What it is running is finished."""
    from flowq.embedded.connection import FarmConnection

    if undo and wait:
        raise FlowqError("--wait waits for a drain, and --undo ends one. Give one of them.")
    say = echo_err if as_json else echo
    with FarmConnection() as connection:
        slots = connection.farm.operator.drain(name, undo)
        if not undo and (working := _working(slots)):
            later = "" if wait else f" `flowq drain {name} --wait` returns when it is safe to switch off."
            say(f"{name} takes nothing new. It is still working on {counted(len(working), 'slot')}.{later}")
            slots = _wait_until_drained(connection.farm, name, len(slots)) if wait else slots
    if undo:
        say(f"{name} is no longer drained.")
    elif not _working(slots):
        say(f"{name} is drained, and safe to switch off. `flowq drain {name} --undo` gives it work again.")
    for slot in slots if as_json else ():
        echo_json(slot.model_dump_json())


def _working(slots: "list[SlotView]") -> "list[SlotView]":
    return [slot for slot in slots if slot.state != "drained"]


def _wait_until_drained(farm: "Farm", name: str, count: int) -> "list[SlotView]":
    """Without a leader nothing is known, and a new one may not have heard all `count` slots yet."""
    from flowq.protocol.workers import names_of

    unsafe_at = time.monotonic()
    while True:
        view = farm.view()
        if view and name not in view.drained:
            raise FlowqError(f"Somebody has undone the drain of {name}, so it is not safe to switch off.")
        slots = [slot for slot in view.slots if name in names_of(slot.name)] if view else []
        if view is None or _working(slots):
            unsafe_at = time.monotonic()
        elif len(slots) >= count or time.monotonic() - unsafe_at > _GONE_SECONDS:
            return slots
        time.sleep(0.25)


def unload(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help=f"{_NAME}  [default: all]")] = None,
    as_json: o.Json = False,
) -> None:
    """Have idle slots free their models. Each loads what it needs again with its next work."""
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        answers = connection.farm.operator.unload(name)
    for each in answers:
        if as_json:
            echo_json(each.model_dump_json())
        elif each.outcome == "unloaded":
            echo(f"{each.slot}: freed {', '.join(each.models)}." if each.models else f"{each.slot}: holds no model.")
        else:
            echo(f"{each.slot}: {each.error or 'is not idle, and keeps its models. `flowq drain` makes it idle.'}")
    if not answers:
        echo_err("There are no slots.")
    raise typer.Exit(any(each.outcome == "failed" for each in answers))


def timeline(
    hours: Annotated[float, typer.Option(metavar="H", help="How far back, up to a week.")] = 24, as_json: o.Json = False
) -> None:
    """Show what each slot has been doing, and for which job. Slots that have left are shown too."""
    from flowq.cli.reports.timeline import show_timeline
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        found = connection.farm.operator.timeline(hours)
    echo_json(found.model_dump_json()) if as_json else show_timeline(found, hours)


def cost(
    job_ids: Annotated[list[str] | None, typer.Argument(metavar="[JOB]...", help="[default: the newest]")] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="How many of the newest.  [default: 30]")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Show slot time and cost by job, by model and for 1,000 images."""
    from flowq.cli.reports.costs import show_costs
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.operating import Costs

    if job_ids and limit:
        raise FlowqError("--limit chooses the newest jobs, and some are named. Give one or the other.")
    with FarmConnection() as connection:
        farm = connection.farm
        costs = Costs.of(map(farm.job, dict.fromkeys(job_ids)) if job_ids else farm.jobs(limit or 30))
    echo_json(costs.model_dump_json()) if as_json else show_costs(costs)
