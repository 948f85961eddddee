"""Whether a coordinator leads, and what its slots say."""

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
