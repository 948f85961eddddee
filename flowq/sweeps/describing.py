"""What a sweep will make, in words."""

from collections.abc import Iterator
from itertools import islice

from flowq.protocol.values import Values
from flowq.sweeps.sweep import Sweep
from flowq.tables.source import quoted

SHOWN_ITEMS = 5


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _listed(names: list[str]) -> str:
    return ", ".join(quoted(name, 30) for name in names[:8]) + (f" and {len(names) - 8} more" if names[8:] else "")


def summary(sweep: Sweep) -> Iterator[str]:
    """The count and how the table was understood, so that a wrong column shows before the first image."""
    survey, options = sweep.survey, sweep.options
    factors = [_counted(len(sweep.compared), "model")] if "model" in sweep.swept else []
    factors.append(_counted(survey.rows, "prompt"))
    factors += [_counted(len(axis.values), f"{axis.name} value") for axis in sweep.axes]
    factors += [_counted(options.seeds, "seed")] if options.seeds > 1 else []
    origin = options.origin
    yield f"{_counted(sweep.count, 'image')}: {' x '.join(factors)} from {origin}, read as {survey.kind}."
    plain = survey.prompt_column == "prompt" and not survey.unused
    uses = [f"Prompts from {quoted(survey.prompt_column, 30)}."] if survey.prompt_column and not plain else []
    uses += [f"Settings by row from {_listed(list(survey.settings.values()))}."] if survey.settings else []
    uses += [f"Not used: {_listed(survey.unused)}."] if survey.unused else []
    if uses:
        yield " ".join(uses)
    yield from sweep.uses
    yield from sweep.notes


def first_items(sweep: Sweep) -> list[Values]:
    """Without the settings that are left to the model. A seed that is yet to be drawn is "random+N"."""
    items = []
    for item, other in islice(zip(sweep.items(0), sweep.items(1), strict=True), SHOWN_ITEMS):
        if sweep.options.random_seed and item["seed"] != other["seed"]:
            item["seed"] = f"random+{item['seed']}"
        del item["labels"]
        item |= item.pop("engine_inputs", {})
        items.append({name: value for name, value in item.items() if value not in (None, "")})
    return items


def item_line(item: Values) -> str:
    rest = {name: value for name, value in item.items() if name not in ("row", "prompt")}
    settings = (f"{name}={quoted(v, 40) if name == 'negative_prompt' else v}" for name, v in rest.items())
    return f"  row {item['row']}: {quoted(item.get('prompt', ''), 200)}  {' '.join(settings)}"
