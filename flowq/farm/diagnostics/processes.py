"""Whether a coordinator leads, what its slots say, and whether a worker could use this host's cards."""

import socket

from flowq.gpus.cards import find_driver, find_gpus
from flowq.gpus.driver import check_torch
from flowq.protocol.farm import FarmView, Findings


def check_coordinator(view: FarmView | None, embedded: bool) -> Findings:
    if view:
        yield "ok", f"{view.leader} is leading."
    elif embedded:
        yield "ok", "The embedded farm is not running. It starts with a job."
    else:
        yield "FAULT", "None is leading. Start one with `flowq coordinator`."


def check_workers(view: FarmView | None) -> Findings:
    if view is None:
        return
    working = [slot for slot in view.slots if slot.state != "refused"]
    tags = ", ".join(sorted({tag for slot in working for tag in slot.tags})) or "nothing"
    if working:
        yield "ok", f"{len(working)} slot{'s' * (len(working) > 1)}, tagged: {tags}."
    else:
        yield "warning", "There is no slot, so jobs will wait. Start some with `flowq worker`."
    for slot in view.slots:
        for note in slot.notes:
            yield "FAULT" if slot.state == "refused" else "warning", f"{slot.name}: {note}"


def check_gpus() -> Findings:
    """Of this host alone, since a worker that was refused never reached the farm. Without a card it says nothing."""
    warnings: list[str] = []
    gpus = find_gpus(None, warnings.append)
    for warning in warnings:
        yield "warning", f"{warning} Check `nvidia-smi`."
    if gpus:
        versions = check_torch(gpus) or f"no torch, and {find_driver()}"
        yield "ok", f"{len(gpus)} on {socket.gethostname()}, with {versions}."
