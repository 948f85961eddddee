"""What a sweep will make, in words."""

from collections.abc import Iterator
from itertools import islice

from flowq.nodes.generation.engines import engine_of
from flowq.nodes.generation.metadata import WRITTEN
from flowq.nodes.generation.tables.files import RowFiles
from flowq.output.patterns import OUTPUT_NAME, read_pattern
from flowq.protocol.models import COMFYUI
from flowq.protocol.values import Values
from flowq.protocol.wording import counted
from flowq.sdk.media import Image
from flowq.sweeps.sweep import Sweep
from flowq.tables.settings import FILES
from flowq.tables.source import quoted

SHOWN_ITEMS = 5
_TRIED_SEEDS = range(64)
"""For a job whose seed is yet to be drawn, to see what follows from it."""


def _listed(names: list[str]) -> str:
    return ", ".join(quoted(name, 30) for name in names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")


def summary(sweep: Sweep) -> Iterator[str]:
    yield from interpretation(sweep)
    yield from sweep.notes


def interpretation(sweep: Sweep) -> Iterator[str]:
    """The count and how the table was understood, so that a wrong column shows before the first image."""
    survey, options, flags = sweep.survey, sweep.options, sweep.flags
    factors = [counted(len(flags.compared), "model")] if "model" in flags.swept else []
    expanded = f" (the choices of {counted(survey.rows, 'row')})" if sweep.expands else ""
    factors.append(counted(sweep.counter.prompts, "prompt") + expanded)
    factors += [_values_of(axis.name, len(axis.values)) for axis in flags.axes]
    if "count" in survey.settings:
        factors.append("each row's count")
    elif options.seeds > 1:
        factors.append(counted(options.seeds, "seed"))
    kind = f", read as {survey.kind}" if options.table or options.remake else ""
    yield f"{counted(sweep.count, 'image')}: {' x '.join(factors)} from {sweep.source.title}{kind}."
    fields = [field.removeprefix("columns.") for field in read_pattern(options.name).fields] if options.name else []
    named = {*fields, *(field.partition(".")[0] for field in fields)}
    unused = [column for column in survey.unused if column not in named]
    plain = survey.prompt_column == "prompt" and not unused
    uses = [f"Prompts from {quoted(survey.prompt_column, 30)}."] if survey.prompt_column and not plain else []
    uses += [f"Settings by row from {_listed(list(survey.settings.values()))}."] if survey.settings else []
    uses += [f"Not used: {_listed(unused)}."] if unused else []
    if uses:
        yield " ".join(uses)
    yield from sweep.uses


def first_items(sweep: Sweep, in_full: bool = False) -> list[Values]:
    """Without the settings that are left to the model. A seed that is yet to be drawn is "random+N".

    Whatever else follows from that seed is left open: a row's own seed and a chosen LoRA are "random", and prompts
    and names are as written. `in_full` adds what its engine would send.
    """
    items = []
    for tried in islice(sweep.items_by_seed(_TRIED_SEEDS if sweep.options.random_seed else [0]), SHOWN_ITEMS):
        sent = _sent(sweep, tried[0]) if in_full else {}
        item = tried[0] | {"name": tried[0]["labels"].get(OUTPUT_NAME)} | _left_open(sweep, tried)
        labels, written, name = item.pop("labels"), item.pop("written", None) or {}, item.pop("name")
        item.pop("references", None)
        item |= item.pop("engine_inputs", {}) | labels.get("files", {}) | written | {"name": name}
        items.append({name: value for name, value in item.items() if value not in (None, "")} | sent)
    return items


def _left_open(sweep: Sweep, tried: list[Values]) -> Values:
    """In place of what differs among one image's settings under the job's seeds 0, 1 and so on."""
    first = tried[0]
    varying = {name for item in tried for name in first if item[name] != first[name]}
    if "seed" not in varying:
        return {}
    shown = {"seed": f"random+{first['seed']}" if tried[1]["seed"] == first["seed"] + 1 else "random"}
    for name, template in zip(("prompt", "negative_prompt"), WRITTEN, strict=True):
        if template in (first.get("written") or ()) and (name in varying or not sweep.expands):
            shown[name] = first["written"][template]
    shown |= {"lora": "random"} if "lora" in varying else {}
    return shown | ({"name": sweep.options.name} if "labels" in varying else {})


def _sent(sweep: Sweep, item: Values) -> Values:
    if (engine := engine_of(model := sweep.catalog.models[item["model"]])).name != COMFYUI:
        return {}
    inputs = item | {"model": model, "num_inference_steps": item["steps"], "guidance_scale": item["guidance"]}
    inputs |= {"references": None, "engine_inputs": dict(item.get("engine_inputs", {}))}
    locate = RowFiles(sweep.options.paths.files(), "", ()).locate
    for name, paths in item["labels"].get("files", {}).items():
        images = [Image.from_file(locate(path)) for path in (paths if name == "image" else [paths])]
        (inputs if name in FILES else inputs["engine_inputs"])[name] = images if name == "image" else images[0]
    return engine.preview(inputs)


def item_line(item: Values) -> str:
    rest = {name: value for name, value in item.items() if name not in ("row", "prompt", *WRITTEN)}
    settings = (f"{name}={_shown(name, value)}" for name, value in rest.items())
    return f"  row {item['row']}: {quoted(item.get('prompt', ''), 200)}  {' '.join(settings)}"


def _shown(name: str, value: object) -> str:
    text = ",".join(map(str, value)) if name == "image" and isinstance(value, list) else str(value)
    return quoted(text, 40) if name == "negative_prompt" or not text.isprintable() else text


def _values_of(name: str, count: int) -> str:
    """A ComfyUI input's name may begin with a number, which must not run into the count."""
    return f"{counted(count, 'value')} of {name}" if name[:1].isdigit() else counted(count, f"{name} value")
