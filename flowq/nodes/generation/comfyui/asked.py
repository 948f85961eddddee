"""What one item asks for, and the refusal of whatever its workflow has no place for."""

from collections.abc import Iterator, Mapping
from typing import Any

from flowq.nodes.generation.comfyui.graph import Place, Target, get, value_at
from flowq.nodes.generation.comfyui.inputs import IMAGES, TEXT_FIELD, set_flag, setting_in
from flowq.nodes.generation.comfyui.passes import NAMES
from flowq.nodes.generation.comfyui.plan import SIDES, Plan
from flowq.protocol.errors import FlowqError
from flowq.protocol.schedulers import comfyui_sampler
from flowq.protocol.values import Values

VARIES = "VALUE"
"""Stands for the value of a setting that is not known yet."""

_INPUTS = {
    "prompt": "prompt", "negative_prompt": "negative_prompt", "seed": "seed", "width": "width", "height": "height",
    "target_width": "width", "target_height": "height", "aspect_ratio": "shape", "resolution": "shape",
    "num_inference_steps": "steps", "guidance_scale": "guidance", "scheduler": "scheduler", "strength": "strength",
    "image": "image", "mask": "mask", "control": "control", "references": "references",
}  # fmt: skip
_MOST_SHOWN = 4


def settings_of(inputs: Values) -> Values:
    """Those of a generator's inputs that are given, under the names of a plan's targets."""
    given = {setting: inputs[name] for name, setting in _INPUTS.items() if inputs.get(name) not in (None, "", [])}
    images = [*_listed(given.pop("image", None))]
    references = [*images[1:], *_listed(given.pop("references", None))]
    return given | ({"image": images[0]} if images else {}) | ({"references": references} if references else {})


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def taken_by(values: Mapping[Place, Any]) -> dict[str, list[Place]]:
    """By setting, the engine inputs that ask for it, as `6.text={prompt}` does."""
    taken: dict[str, list[Place]] = {}
    for place, value in values.items():
        if setting := setting_in(value):
            for each in {setting, *TEXT_FIELD.findall(value)}:
                taken.setdefault(each, []).append(place)
    return taken


def is_overridden(plan: Plan, setting: str, values: Mapping[Place, Any]) -> bool:
    """Whether engine inputs have taken every place that it has, or might have."""
    target = plan.targets[setting]
    chains = [write.chain for write in plan.writes[setting]] or [(place,) for place in target.candidates]
    return bool(chains) and all(any(place in values for place in found) for found in chains)


def has_no_use(plan: Plan, setting: str) -> bool:
    """A table has prompts and a job has a seed, even if its workflow only enlarges images. That is no mistake."""
    target = plan.targets[setting]
    is_absent = not (target.places or target.candidates or target.doubt)
    return is_absent and (setting == "seed" or (setting == "prompt" and not plan.passes))


def refusals(plan: Plan, settings: Values, values: Mapping[Place, Any]) -> Iterator[str]:
    taken = taken_by(values)
    for setting, places in taken.items():
        if (
            setting not in settings
            and setting not in ("seed", "negative_prompt")
            and not _is_implied(setting, settings)
        ):
            yield f'{places[0]} is to take {{{setting}}}, but no "{setting}" is given. Give one, or set it to a value.'
    for setting, value in settings.items():
        if setting in taken or (setting == "shape" and set(SIDES) <= taken.keys()):
            continue
        if setting == "references":
            yield from _too_many(plan, len(value))
        elif setting == "scheduler" and value != VARIES:
            yield from _scheduler_refusals(plan, str(value))
        elif not _has_place(plan, name := "width" if setting == "shape" else setting, value, settings, values):
            yield _refusal(plan, name, VARIES if setting == "shape" else value)


def _is_implied(setting: str, settings: Values) -> bool:
    return setting in SIDES and not settings.keys().isdisjoint(("image", "control", "shape"))


def _has_place(plan: Plan, setting: str, value: Any, settings: Values, values: Mapping[Place, Any]) -> bool:
    target = plan.targets[setting]
    if has_no_use(plan, setting) or (setting == "prompt" and is_overridden(plan, setting, values)):
        return True
    if target.doubt:  # The file's own value needs no writing.
        return bool(target.places) and all(
            value_at(plan.graph, p, NAMES.get(setting, ())) == value for p in target.places
        )
    if setting in SIDES and (loaders := {canvas.loader for canvas in plan.canvases if not canvas.size}):
        # Such a pass has the size of its image, so the image is scaled.
        takers = (*plan.targets["image"].places, *taken_by(values).get("image", ()))
        fitted = {place.node for place in takers} if "image" in settings else set()
        return loaders <= fitted or (bool(target.places) and not any(canvas.size for canvas in plan.canvases))
    return bool(target.places)


def _refusal(plan: Plan, setting: str, value: Any) -> str:
    target = plan.targets[setting]
    because = f": {target.doubt}" if target.doubt else ""
    if setting in SIDES and not target.doubt and any(canvas.loader for canvas in plan.canvases):
        return f'"{setting}" has no place: it draws at the size of its image. Give that as "image", and it is scaled.'
    return f'"{setting}" has no place{because}. {_remedy(plan, setting, target, value)}'


def _remedy(plan: Plan, setting: str, target: Target, value: Any) -> str:
    field = f"{{{setting}}}"
    if not target.candidates:
        return f"Leave it out, or say which input takes it, as in {set_flag(Place('NODE', 'INPUT'), field)}."
    if setting in ("prompt", "negative_prompt", *IMAGES):
        options = [f"{set_flag(place, field)}{_now(plan, place)}" for place in target.candidates[:_MOST_SHOWN]]
        return f"Say where it goes, with one or more of: {', '.join(options)}."
    is_alike = setting in NAMES and not target.doubt
    options = [
        set_flag(place, value if is_alike or place in target.places else VARIES) + _now(plan, place)
        for place in target.candidates[:_MOST_SHOWN]
    ]
    return f"Leave it out, and set the workflow's own inputs: {', '.join(options)}."


def _now(plan: Plan, place: Place) -> str:
    value = value_at(plan.graph, place)
    return (
        ""
        if value is None
        else f" (now {' '.join(value.split())[:30]!r})"
        if isinstance(value, str)
        else f" (now {value})"
    )


def _too_many(plan: Plan, count: int) -> Iterator[str]:
    target = plan.targets["references"]
    if count > len(target.places):
        options = " or ".join(f"--map {place}=COLUMN" for place in target.candidates[:_MOST_SHOWN])
        remedy = f"Give each loader its own, with {options}." if target.candidates[1:] else "Give fewer."
        yield f"{count} further image{'s have' if count > 1 else ' has'} no place beside the first. {remedy}"


def _scheduler_refusals(plan: Plan, name: str) -> Iterator[str]:
    try:
        sampler, schedule = comfyui_sampler(name)
    except FlowqError as error:
        yield from error.problems
        return
    for setting, value in (("scheduler", sampler), ("schedule", schedule)):
        target = plan.targets[setting]
        if value and (target.doubt or not target.places):
            what = "sampler" if setting == "scheduler" else "schedule"
            options = ", ".join(set_flag(place, value) for place in target.candidates if get(plan.graph, place))
            remedy = (
                f"Leave it out, and give {options}." if options else f"Name no {what}, or set its nodes with --set."
            )
            yield f'"scheduler" is "{name:.60}", but it has no place for the {what} "{value}". {remedy}'
