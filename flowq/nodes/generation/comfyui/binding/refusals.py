"""What one item asks for, and the refusal of whatever its workflow has no place for."""

from collections.abc import Iterator, Mapping
from typing import Any

from flowq.nodes.generation.comfyui.graph import Place, Target, consumers, inputs_of, value_at
from flowq.nodes.generation.comfyui.inputs import IMAGES, TEXT_FIELD, TEXTS, set_flag, setting_in, shown
from flowq.nodes.generation.comfyui.planning.loaders import reads_alpha
from flowq.nodes.generation.comfyui.planning.passes import NAMES
from flowq.nodes.generation.comfyui.planning.plan import SIDES, Plan
from flowq.nodes.generation.sources import listed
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
    images = [*listed(given.pop("image", None))]
    references = [*images[1:], *listed(given.pop("references", None))]
    return given | ({"image": images[0]} if images else {}) | ({"references": references} if references else {})


def placeholders_in(values: Mapping[Place, Any]) -> dict[str, list[Place]]:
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


def refusals(plan: Plan, settings: Values, values: Mapping[Place, Any], possible: Values) -> Iterator[str]:
    """`possible` are the settings, with those of which it is not known yet whether they are given."""
    taken = placeholders_in(values)
    for setting, places in taken.items():
        if setting not in (*possible, "seed", "negative_prompt") and not _is_implied(setting, possible):
            yield f'{places[0]} is to take {{{setting}}}, but no "{setting}" is given. Give one, or set it to a value.'
    for setting, value in settings.items():
        if setting in (*taken, *SIDES, "shape"):
            continue
        if setting == "references":
            yield from _too_many(plan, len(value))
        elif setting == "scheduler":
            yield from _scheduler_refusals(plan, str(value))
        elif not _has_place(plan, setting, value, values):
            target = plan.targets[setting]
            yield _refusal(f'"{setting}"', target, _remedy(plan, {setting: value}))
    yield from _size_refusals(plan, settings, taken, possible)
    yield from _shared_loaders(plan, settings, values)


def _shared_loaders(plan: Plan, settings: Values, values: Mapping[Place, Any]) -> Iterator[str]:
    """A loader takes one file. Only a mask can go with a picture, as its transparency."""
    for place in plan.targets["image"].places if "image" in settings else ():
        has_both = reads_alpha(plan.graph, place.node) and any(not at for _, at in consumers(plan.graph, place.node))
        for other in ("control",) if has_both and "channel" not in inputs_of(plan.graph, place.node) else IMAGES[1:]:
            if other in settings and place in plan.targets[other].places and place not in values:
                yield f'"image" and "{other}" would both go to {place}, which takes one file. Leave one of them out.'


def _is_implied(setting: str, settings: Values) -> bool:
    return setting in SIDES and not settings.keys().isdisjoint(("image", "control", "shape"))


def _has_place(plan: Plan, setting: str, value: Any, values: Mapping[Place, Any]) -> bool:
    target = plan.targets[setting]
    if has_no_use(plan, setting) or (setting == "prompt" and is_overridden(plan, setting, values)):
        return True
    # The file's own value needs no writing.
    is_own = all(value_at(plan.graph, place, NAMES.get(setting, ())) == value for place in target.places)
    return bool(target.places) and (is_own or not target.doubt)


def _size_refusals(plan: Plan, settings: Values, taken: dict[str, list[Place]], possible: Values) -> Iterator[str]:
    asked = {side: settings.get(side, VARIES) for side in SIDES if {side, "shape"} & settings.keys()}
    if not (asked := {side: value for side, value in asked.items() if side not in taken}):
        return
    # A pass that has the size of its image gets another by that image being scaled.
    scaled = {place.node for place in (*plan.targets["image"].places, *taken.get("image", ())) if "image" in possible}
    by_image = {canvas.loader for canvas in plan.canvases if not (canvas.size or canvas.doubt)}
    is_named = plan.targets["width"].places and not any(canvas.size for canvas in plan.canvases)
    lacking = [side for side, value in asked.items() if not _has_place(plan, side, value, {})]
    if by_image - scaled and not is_named:
        yield 'The size has no place: it draws at the size of its image. Give that as "image", and it is scaled.'
    elif lacking and (plan.targets[lacking[0]].doubt or not by_image):
        yield _refusal("The size", plan.targets[lacking[0]], _remedy(plan, asked))
    elif len(asked) == 1 and not (plan.saved_size() or possible.keys() >= set(SIDES) or _is_implied("width", possible)):
        yield "Its own size is computed, so one side does not give the other. Give a width and a height."


def _refusal(subject: str, target: Target, remedy: str) -> str:
    return f"{subject} has no place{target.doubt and ': '}{target.doubt}. {remedy}"


def _remedy(plan: Plan, asked: Values) -> str:
    """For one setting, or for the two sides."""
    options: dict[Place, object] = {}
    is_placed = not asked.keys().isdisjoint((*TEXTS, *IMAGES))
    for setting, value in asked.items():
        target = plan.targets[setting]
        for place in target.candidates[:_MOST_SHOWN]:
            is_alike = place in target.places or (setting in NAMES and not target.doubt)
            options[place] = f"{{{setting}}}" if is_placed else value if is_alike else VARIES
    if not options:
        example = " ".join(set_flag(Place("NODE", "INPUT"), f"{{{setting}}}") for setting in asked)
        return f"Leave it out, or say which input takes it, as in {example}."
    flags = ", ".join(set_flag(place, value) + _now(plan, place) for place, value in options.items())
    if is_placed:
        return f"Say where it goes, with one or more of: {flags}."
    return f"Leave it out, and set the workflow's own inputs: {flags}."


def _now(plan: Plan, place: Place) -> str:
    return "" if (value := value_at(plan.graph, place)) is None else f" (now {shown(value)})"


def _too_many(plan: Plan, count: int) -> Iterator[str]:
    target = plan.targets["references"]
    if count > len(target.places):
        options = " or ".join(f"--map {place}=COLUMN" for place in target.candidates[:_MOST_SHOWN])
        remedy = f"Give each loader its own, with {options}." if target.candidates[1:] else "Give fewer."
        yield f"{count} further image{'s have' if count > 1 else ' has'} no place beside the first. {remedy}"


def _scheduler_refusals(plan: Plan, name: str) -> Iterator[str]:
    if name == VARIES:
        if not any(_has_place(plan, setting, name, {}) for setting in ("scheduler", "schedule")):
            yield _refusal('"scheduler"', plan.targets["scheduler"], _remedy(plan, {"scheduler": name}))
        return
    try:
        sampler, schedule = comfyui_sampler(name)
    except FlowqError as error:
        yield from error.problems
        return
    for setting, value in (("scheduler", sampler), ("schedule", schedule)):
        target = plan.targets[setting]
        if value and (target.doubt or not target.places):
            what = "sampler" if setting == "scheduler" else "schedule"
            options = ", ".join(set_flag(place, value) for place in target.candidates)
            remedy = f"Leave it out, and give {options}." if options else f"Name no {what}."
            yield f'"scheduler" is "{name:.60}", but it has no place for the {what} "{value}". {remedy}'
