"""Which fields a job has, which of them vary, and their values."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from flowq.farm.review.conditions import containing
from flowq.farm.review.fields import Field, Fields
from flowq.farm.review.index import is_constant
from flowq.farm.review.snapshot import Snapshot
from flowq.farm.review.values import Value, in_order, is_numeric, searchable, text_of
from flowq.protocol.review import ImageFilter
from flowq.protocol.review_views import FieldSummary, FieldValues, JobFields, ValueCount

_FIRST_VALUES = 50
_MOST_SHOWN, _LONGEST_SHOWN = 6, 80
_NOT_CHOSEN = ("prompt", "seed", "n", "row", "notes", "score", "made_from", "files", "written", "name", "workflow")
"""Whether or not they differ within a row, they are not what a sweep has set."""


def _counts(snapshot: Snapshot, field: Field, numbers: Sequence[int]) -> Counter[Value]:
    """In the order of `numbers`."""
    if numbers and is_constant(snapshot.fields.columns(field)):
        return Counter({snapshot.fields.values_at(field, numbers[:1])[0]: len(numbers)})
    return Counter(map(snapshot.fields.values(field).__getitem__, numbers))


def _listed(values: Sequence[Value], counts: Counter[Value]) -> list[ValueCount]:
    return [{"value": text_of(value), "count": counts[value]} for value in values]


def values_of(
    snapshot: Snapshot, name: str, only: ImageFilter, contains: str = "", offset: int = 0, limit: int = 100
) -> FieldValues:
    counts = _counts(snapshot, snapshot.fields.find(name), snapshot.selected(only))
    passes = containing(name, contains).passes
    values = in_order([value for value in counts if passes(searchable(value))] if contains else counts)
    return {"values": _listed(values[offset : offset + limit], counts), "distinct": len(values)}


class Sweep(NamedTuple):
    """What tells apart the images of one row."""

    by: Field | None
    """`row`, or for a job with no table `prompt`."""
    settings: list[Field]
    """The models and each swept setting, without any that only follows from the others."""
    repeats: list[Field]
    """What still differs where those are equal: the seed, or the prompt."""
    images: int
    """In the first row."""


def _may_be_swept(field: Field) -> bool:
    return field.kind == "setting" and (field.column or field.name).partition(".")[0] not in _NOT_CHOSEN


def sweep_of(snapshot: Snapshot, numbers: Sequence[int]) -> Sweep:
    """As the first row among those images shows it."""
    fields = snapshot.fields
    by = next((fields.find(name) for name in ("row", "prompt") if name in fields), None)
    if by:
        rows = fields.values(by)
        first = next((row for row in map(rows.__getitem__, numbers) if row is not None), None)
        numbers = [number for number in numbers if rows[number] == first]
    groups: list[object] = [None] * len(numbers)

    def splits(field: Field) -> bool:
        nonlocal groups
        if len(numbers) == (before := len(set(groups))) or is_constant(snapshot.fields.columns(field)):
            return False
        places: dict[object, int] = {}
        pairs = zip(groups, fields.values_at(field, numbers), strict=True)
        groups = [places.setdefault(pair, len(places)) for pair in pairs]
        return len(places) > before

    def named(*names: str) -> list[Field]:
        return [fields.find(name) for name in names if name in fields]

    settings = [field for field in fields.all() if _may_be_swept(field) and field.name != "negative_prompt"]
    swept = list(filter(splits, [*named("node", "model"), *settings]))
    repeats = list(filter(splits, named("seed", "prompt")))
    # Last, since a style or a random choice changes it along with the prompt.
    return Sweep(by, [*swept, *filter(splits, named("negative_prompt"))], repeats, len(numbers))


def _summary(snapshot: Snapshot, field: Field, numbers: Sequence[int], drawn: Sequence[int]) -> FieldSummary:
    counts = _counts(snapshot, field, numbers)
    varies = len(counts) > 1
    if varies and field.kind != "file" and len(drawn) < len(numbers):
        varies = len(_counts(snapshot, field, drawn)) > 1
    return {
        "name": field.name,
        "kind": field.kind,
        "numeric": any(value is not None for value in counts) and is_numeric(counts),
        "varies": varies,
        "distinct": len(counts),
        "values": _listed(in_order(counts)[:_FIRST_VALUES], counts),
    }


def _shown(fields: Fields, sweep: Sweep, summaries: Sequence[FieldSummary]) -> list[str]:
    """Scores and sweeps come first. A cell that only repeats a setting is left out."""
    varying = {
        each["name"]: each
        for each in summaries
        if each["varies"] and all(len(value["value"]) <= _LONGEST_SHOWN for value in each["values"])
    }
    scores = [name for name, each in varying.items() if name == "score" or each["kind"] == "result"]
    seen = [[value["value"] for value in each["values"]] for each in summaries if each["kind"] == "setting"]
    others = [
        name
        for name, each in varying.items()
        if _may_be_swept(fields.find(name))
        or (
            each["kind"] == "column"
            and not name.startswith("columns.")
            and [value["value"] for value in each["values"]] not in seen
        )
    ]
    first = [field.name for field in sweep.settings]
    return [*dict.fromkeys([*first, *scores, *({"seed"} & varying.keys()), *others])][:_MOST_SHOWN]


def summarize(snapshot: Snapshot) -> JobFields:
    def make() -> JobFields:
        numbers, prompts = snapshot.selected(ImageFilter()), snapshot.index.values("prompt")
        # A contact sheet has no settings, and another size. That makes none of them vary.
        drawn = [number for number in numbers if prompts[number] is not None] or numbers
        summaries = [_summary(snapshot, field, numbers, drawn) for field in snapshot.fields.all()]
        summaries = [each for each in summaries if any(value["value"] for value in each["values"])]
        return {
            "images": len(numbers),
            "fields": summaries,
            "shown": _shown(snapshot.fields, sweep_of(snapshot, drawn), summaries),
        }

    return snapshot.cached("summary", make, lambda made: len(repr(made)), snapshot.fields.all(), may_lag=True)
