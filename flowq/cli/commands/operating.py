"""`flowq drain`, `unload`, `timeline` and `cost`: steering a farm's slots, and what they have done."""

import time
from typing import TYPE_CHECKING, Annotated

import typer

from flowq.cli import options as o
from flowq.cli.exit_status import DONE, FAILED
from flowq.cli.parsing.declaring import argument, option, switch
from flowq.cli.terminal import echo, echo_err, echo_json
from flowq.protocol.errors import FlowqError
from flowq.protocol.wording import counted

if TYPE_CHECKING:
    from flowq.farm.interface import Farm
    from flowq.protocol.farm import SlotView

_NAME = "A slot of `flowq workers`, such as `gpu1-3fa2-0`, or its whole worker (`gpu1-3fa2`) or host (`gpu1`)."
_NEWEST_JOBS = 30
_GONE_SECONDS = 3.0
"""A drained slot that the leader has not heard of for this long has left."""


def drain(
    name: Annotated[str, argument("NAME", _NAME)],
    undo: Annotated[bool, switch("--undo", "Give it work again.")] = False,
    wait: Annotated[bool, switch("--wait", "Return only once it is safe to switch off.")] = False,
    as_json: o.Json = False,
) -> None:
    """Give a slot or a host no new work.

    It finishes what it is running, and stays drained until you undo that.

        flowq drain gpu1 --wait
        flowq drain gpu1 --undo
    """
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
    name: Annotated[str | None, argument("NAME", _NAME, default="all slots")] = None,
    as_json: o.Json = False,
) -> None:
    """Make idle slots free their models' memory.

    Each loads what it needs again with its next work.
    """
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
    raise typer.Exit(FAILED if any(each.outcome == "failed" for each in answers) else DONE)


def timeline(
    hours: Annotated[float, option("H", "How many hours to go back, up to a week.")] = 24, as_json: o.Json = False
) -> None:
    """Show what each slot has been doing, and for which job.

    Slots that have left the farm are shown too.
    """
    from flowq.cli.reports.timeline import show_timeline
    from flowq.embedded.connection import FarmConnection

    with FarmConnection() as connection:
        found = connection.farm.operator.timeline(hours)
    echo_json(found.model_dump_json()) if as_json else show_timeline(found, hours)


def cost(
    job_ids: Annotated[list[str] | None, argument("JOB", "A job to include.", default="the newest jobs")] = None,
    limit: Annotated[
        int | None, option("N", "How many of the newest jobs to include.", default=str(_NEWEST_JOBS), min=1)
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Show slot time and cost by job, by model and for 1,000 images.

    A cost is known only for slots that were started with FLOWQ_PRICE_PER_HOUR or `flowq worker --price-per-hour`.
    """
    from flowq.cli.reports.costs import show_costs
    from flowq.embedded.connection import FarmConnection
    from flowq.protocol.operating import Costs

    if job_ids and limit:
        raise FlowqError("--limit chooses the newest jobs, and some are named. Give one or the other.")
    with FarmConnection() as connection:
        farm = connection.farm
        costs = Costs.of(map(farm.job, dict.fromkeys(job_ids)) if job_ids else farm.jobs(limit or _NEWEST_JOBS))
    echo_json(costs.model_dump_json()) if as_json else show_costs(costs)
