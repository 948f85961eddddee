"""Runs the trials of `flowq doctor --model`, and words each outcome as a finding."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing

from flowq.cli.commands.doctor_model import TrialOptions
from flowq.cli.terminal import duration, echo_err, echo_warnings, one_line
from flowq.client.trials import TrialResult, Trials
from flowq.embedded.attachment import EmbeddedOptions
from flowq.embedded.connection import FarmConnection
from flowq.nodes.generation.trial import Measurement
from flowq.protocol.farm import Finding, SlotView
from flowq.protocol.models import COMFYUI, GPU
from flowq.protocol.wording import counted

_NEEDED = ("database", "redis", "storage", "coordinator")


class ModelFinding(Finding):
    """What is not known is None."""

    part: str = "model"
    slot: str | None = None
    slots: int = 0
    """How many are of its kind."""
    device: str | None = None
    vram_gb: float | None = None
    tags: Sequence[str] = ()
    width: int | None = None
    height: int | None = None
    steps: int | None = None
    load_seconds: float | None = None
    download_seconds: float | None = None
    image_seconds: float | None = None
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    plan: str | None = None
    notes: Sequence[str] = ()


def try_model(options: TrialOptions, findings: Sequence[Finding]) -> Iterator[Finding]:
    """`findings` are those of the other checks."""
    embedded = EmbeddedOptions(comfyui=options.comfyui)
    with FarmConnection(embedded) as connection:
        # The embedded farm would refuse to start on a card that torch cannot use. Another farm has other hosts.
        needed = (*_NEEDED, "gpus") if connection.is_embedded else _NEEDED
        if faulty := [finding.part for finding in findings if finding.verdict == "FAULT" and finding.part in needed]:
            yield ModelFinding(verdict="FAULT", text=f"It was not tried. Mend the fault of the {faulty[0]} first.")
            return
        connection.start()
        echo_warnings(connection.unused(embedded))
        trials = Trials(connection.farm, options.model, options.settings, echo_err)
        with closing(trials.run(expects_slots=connection.is_embedded)) as outcomes:
            yield from (_finding(outcome, trials.tags) for outcome in outcomes)


def _finding(outcome: TrialResult, needed_tags: Collection[str]) -> ModelFinding:
    on_server = COMFYUI in needed_tags  # Then the slot's own device and loading say nothing of the model.
    slot, measured = outcome.slot, outcome.measurement
    if slot is None:
        return ModelFinding(verdict="FAULT", text=outcome.error)
    where = {"slot": slot.name, "slots": outcome.alike, "device": slot.device, "vram_gb": slot.vram_gb}
    known = where | {"tags": slot.tags} | dict(measured or {})
    title = f"{slot.name} ({_kind(slot, outcome.alike, on_server)})"
    if measured is None:
        text = f"{title}: {one_line(outcome.error, 1000)}"
        return ModelFinding.model_validate(known | {"verdict": "FAULT", "text": text})
    notes = list(measured["notes"])
    if GPU in needed_tags and slot.device == "cpu":
        notes.append("This ran on the CPU. If the host has a GPU, check `nvidia-smi` and CUDA_VISIBLE_DEVICES.")
    text = " ".join([f"{title}: {_figures(measured, on_server)}", *notes])
    return ModelFinding.model_validate(known | {"verdict": "warning" if notes else "ok", "text": text, "notes": notes})


def _kind(slot: SlotView, alike: int, on_server: bool) -> str:
    device = "a ComfyUI server" if on_server else slot.device
    parts = [device, slot.vram_gb and f"{slot.vram_gb:.0f} GB", slot.tags and f"tagged {' '.join(slot.tags)}"]
    return ", ".join(str(part) for part in [*parts, alike > 1 and f"{alike:,} such slots"] if part)


def _figures(measured: Measurement, on_server: bool) -> str:
    load, compiling, peak = measured["load_seconds"], measured["compile_seconds"], measured["peak_bytes"]
    parts = [f"downloaded in {duration(measured['download_seconds'])}"] if measured["download_seconds"] else []
    if not on_server:
        parts.append("already loaded" if load is None else f"loaded in {duration(load)}")
    parts += [] if compiling is None else [f"compiled in {duration(compiling)}"]
    steps = f" and {counted(measured['steps'], 'step')}" if measured["steps"] else ""
    size = f" at {measured['width']}x{measured['height']}" if measured["width"] else ""  # A video's is not known.
    parts.append(f"{measured['image_seconds']:.2f} s an image{size}{steps}")
    parts += [] if peak is None else [f"peak memory {peak / 2**30:.1f} GB"]
    return f"{', '.join(parts)}." + (f" Plan: {measured['plan']}." if measured["plan"] else "")
