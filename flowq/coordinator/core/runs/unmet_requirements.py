"""Why no slot can take some work, in words that follow "Waiting for"."""

from collections.abc import Collection

from flowq.coordinator.core.slots.registry import Slot
from flowq.extras import missing_extra
from flowq.placement.queues import Requirements
from flowq.protocol.models import COMFYUI, LLM


def worker_options(tags: frozenset[str]) -> str:
    """Those that give a slot these tags."""
    others = ",".join(sorted(tags - {COMFYUI, LLM}))
    servers = ["--comfyui URL"] * (COMFYUI in tags) + ["--llm URL"] * (LLM in tags)
    return " ".join(servers + [f"--tags {others}"] * bool(others))


def what_is_lacking(slots: Collection[Slot], needs: Requirements) -> str | None:
    """Ask only if no slot can take such work. What is amiss with servers is for `ServerWork` to say."""
    wanted = f" tagged {', '.join(sorted(needs.tags))}" if needs.tags else ""
    if LLM not in needs.tags:  # A language-model server's slots run nothing else.
        slots = [slot for slot in slots if LLM not in slot.placement.tags]
    tagged = [slot for slot in slots if slot.placement.has_tags(needs.tags) or slot.refusal]
    if not tagged:
        return f"a slot{wanted}. Start one with `{f'flowq worker {worker_options(needs.tags)}'.strip()}`."
    working = [slot for slot in tagged if not slot.refusal]
    if not working:
        return f"a slot{wanted}. {tagged[0].name}: {tagged[0].refusal}"
    fit = [slot.drained_by for slot in working if slot.placement.can(needs, even_if_paused=True)]
    if fit and all(fit):
        drained = fit[0]
        return f"a slot{wanted} that is not drained. `flowq drain {drained} --undo` gives {drained} work again."
    if needs.heic and not (working := [slot for slot in working if slot.placement.reads_heic]):
        return f"a slot{wanted} that reads HEIC photos. {missing_extra('heic', 'Its worker')}, and restart it."
    if needs.server and needs.vram_gb:
        working = [slot for slot in working if slot.placement.can(needs._replace(vram_gb=0), True)] or working
    large = [slot for slot in working if needs.vram_gb <= slot.placement.vram_for(needs)]
    if not large:
        largest = max(slot.placement.vram_for(needs) for slot in working)
        return f"a slot{wanted} with {needs.vram_gb:g} GB of VRAM. The largest has {largest:g}."
    plain = needs._replace(vram_gb=0, server=None)
    able = [slot for slot in large if slot.placement.can(plain) or not slot.placement.revisions]
    if able:
        notes = [note for slot in able if slot.is_quarantined for note in slot.notes]
        return f"a slot{wanted} to recover. {notes[-1]}" if notes else None
    revisions = filter(None, (slot.placement.revisions.get(needs.node_type) for slot in large))
    if others := sorted({revision.difference(needs.revision) or "" for revision in revisions}):
        return (
            f"a slot with version {needs.revision.signature} of {needs.node_type}, as the job was given it. The "
            f"slots have {', '.join(others)}. Restart the workers with the job's code, or pause the job and "
            "resume it with theirs."
        )
    return f"a slot{wanted} that has {needs.node_type}. Start one with its pack in --nodes."
