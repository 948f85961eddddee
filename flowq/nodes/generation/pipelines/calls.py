"""From a generator's settings to a call of a diffusers pipeline: its class, its arguments, and what has no effect."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from flowq.nodes.generation.metadata import short_name
from flowq.nodes.generation.pipelines.configs import Configs
from flowq.nodes.generation.pipelines.families import family_of, own_size
from flowq.nodes.generation.pipelines.signatures import Parameter, Signature, read_signature
from flowq.protocol.errors import PermanentError, suggestion
from flowq.protocol.schedulers import scheduler_fault, scheduler_named
from flowq.protocol.values import Values

_MOST_STEPS = 30
"""diffusers' default of 50 dates from slower schedulers."""
_CLASS = re.compile(r"(\w*?)(ControlNet(?:Union)?)?(PAG)?(Img2Img|Inpaint(?:ing)?)?((?:Combined)?Pipeline)")
"""How diffusers names the classes that share a model's components."""
_REFERENCE_ARGUMENTS = ("image", "images", "input_images")
_SETTINGS = {
    "prompt": "prompt", "negative_prompt": "negative_prompt", "generator": "seed", "width": "width", "height": "height",
    "num_inference_steps": "steps", "strength": "strength", "image": "image", "mask_image": "mask",
    "control_image": "control", "num_images_per_prompt": "seed",
}  # fmt: skip
"""The arguments that are set from a generator's own inputs."""
_FIXED = re.compile(r"output_type|return_dict|batch_size|callback\w*")
_PATHS = re.compile(r"(\w*_)?(font|path|file|dir|url)s?")
"""A job from anywhere could have a worker open any file with these."""
_KINDS: dict[type, str] = {
    bool: "bool", int: "int|float", float: "float", str: "str", list: "list|tuple|sequence", dict: "dict"
}  # fmt: skip
"""What an annotation must mention in order to take a value from JSON."""


@dataclass(frozen=True, slots=True)
class CallSettings:
    """As much of an item's settings as decides the form of its call."""

    prompt: bool = False
    negative: bool = False
    guidance: float | None = None
    strength: float | None = None
    scheduler: str = ""
    image: bool = False
    """It has an image to start from. One to edit is a reference."""
    mask: bool = False
    control: bool = False
    references: int = 0
    controlnet: str = ""
    """ControlNet or ControlNetUnion, if one is loaded beside the model."""
    engine_inputs: Values = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Call:
    """How to call a pipeline for some `CallSettings`, apart from each item's prompt, seed and images."""

    pipeline: str
    """The name of the class."""
    parameters: dict[str, Parameter]
    arguments: Values
    """The guidance, what the family needs, and the engine inputs."""
    images: dict[str, str]
    """The argument for each of image, mask, control and references that is given."""
    unused: dict[str, str]
    """A warning for each setting that is given and has no effect."""
    empty_negative: str | None
    """What to pass for no negative prompt."""


class Model:
    """A diffusers model as its configurations, its family and its pipelines' arguments describe it."""

    def __init__(self, configs: Configs, own: Signature) -> None:
        """`own` is the signature of its own class. One that makes no images is refused."""
        self.configs, self.family, self._own = configs, family_of(configs), own
        self.title = f"{short_name(configs.name)} ({configs.pipeline})"
        if own.makes:
            raise PermanentError(f"The model {self.title} makes {own.makes}, and not images. Choose an image model.")
        name, usual = next(self._classes("", ""))
        self._usual = usual.parameters
        self.edits = (
            "strength" not in self._usual
            and any(each in self._usual for each in _REFERENCE_ARGUMENTS)
            and not re.search("ControlNet|Adapter|Inpaint", name)
        )
        """It looks at an image as a reference, and does not start from it."""
        self.has_prompt = "prompt" in self._usual
        self.size = own_size(configs, self.family)

    @property
    def steps(self) -> int | None:
        if (parameter := self._usual.get("num_inference_steps")) is None:
            return None
        own = parameter.default
        return self.family.steps or (min(own, _MOST_STEPS) if isinstance(own, int) else _MOST_STEPS)

    @property
    def guidance(self) -> float | None:
        if (parameter := self._usual.get(self.family.guidance_argument or "")) is None:
            return None
        own = parameter.default if self.family.guidance is None else self.family.guidance
        return float(own) if isinstance(own, int | float) else None

    @property
    def sampler(self) -> str:
        kind = str(self.configs.scheduler.get("_class_name", ""))
        return scheduler_named(kind) or kind

    def call(self, asked: CallSettings) -> Call:
        """Raises PermanentError for what this model cannot do."""
        if asked.scheduler and (fault := scheduler_fault(asked.scheduler, self.configs.scheduler)):
            raise PermanentError(fault)
        name, parameters = self._class_for(asked)
        family, images = self.family, self._images(asked, name, parameters)
        needed = family.arguments | (family.with_mask if asked.mask else {})
        arguments = {each: value for each, value in needed.items() if each in parameters}
        unused = {"prompt": "this model takes none"} if asked.prompt and "prompt" not in parameters else {}
        if (argument := family.guidance_argument or "") not in parameters:
            if asked.guidance is not None:
                unused["guidance"] = "this model has none"
        elif (guidance := self.guidance if asked.guidance is None else asked.guidance) is not None:
            arguments |= {argument: guidance, **family.with_guidance}
        for full_name, value in asked.engine_inputs.items():
            each = full_name.removeprefix("pipeline.")
            self._check_argument(each, value, name, parameters, images)
            arguments[each] = value
        if asked.negative and (why := self._why_no_negative(parameters, arguments)):
            unused["negative_prompt"] = why
        if asked.strength is not None and "strength" not in parameters and not (asked.mask and asked.strength == 1):
            unused["strength"] = "it looks at the image, and does not start from it"
        warnings = {each: f'"{each}" has no effect on {self.title}: {why}.' for each, why in unused.items()}
        # Flux's own switch does nothing unless there is a negative prompt, if only an empty one.
        is_switched_on = family.cfg_argument in arguments and not self._why_no_negative(parameters, arguments)
        return Call(name, parameters, arguments, images, warnings, "" if is_switched_on else family.empty_negative)

    def _classes(self, controlnet: str, *tasks: str) -> Iterator[tuple[str, Signature]]:
        """Those that might do one of these tasks with this model's components. Its own comes last."""
        own = self.configs.pipeline
        if parts := _CLASS.fullmatch(own):
            for task in tasks:
                name = f"{parts[1]}{controlnet or parts[2] or ''}{parts[3] or ''}{task}{parts[5]}"
                if signature := read_signature(name):
                    yield name, signature
        if not controlnet:
            yield own, self._own

    def _class_for(self, asked: CallSettings) -> tuple[str, dict[str, Parameter]]:
        needs = self.family.needs
        if needs == "mask" and not asked.mask:
            raise PermanentError(
                f'The model {self.title} inpaints. Give it "image" and "mask", or --map image=COLUMN --map mask=COLUMN.'
            )
        tasks = ("Inpaint", "Inpainting") if asked.mask else ("Img2Img",) if asked.image else ("",)
        is_given = needs != "image" or asked.image or asked.references
        for name, signature in self._classes(asked.controlnet, *tasks) if is_given else ():
            takes = signature.parameters
            if ("mask_image" in takes) == asked.mask and (asked.mask or ("strength" in takes) == asked.image):
                return name, takes
        if not (asked.image or asked.controlnet):
            raise PermanentError(f'The model {self.title} needs an image. Give one as "image", or --map image=COLUMN.')
        task = "inpaint" if asked.mask else "start from an image" if asked.image else "draw"
        raise PermanentError(
            f"The model {self.title} cannot {task}{' with a ControlNet' * bool(asked.controlnet)}: "
            "diffusers has no pipeline for that. Use another model."
        )

    def _images(self, asked: CallSettings, name: str, parameters: dict[str, Parameter]) -> dict[str, str]:
        images = {"image": "image"} if asked.image else {}
        images |= {"mask": "mask_image"} if asked.mask else {}
        is_controlled = "control_image" in parameters or bool(re.search("ControlNet|Adapter", name))
        if asked.control and not is_controlled:
            raise PermanentError(
                f'The model {self.title} cannot follow "control". Name a ControlNet in "controlnet", or --controlnet.'
            )
        if is_controlled and not asked.control:
            raise PermanentError(
                f'The model {self.title} needs a control image here. Give one as "control", or --map control=COLUMN.'
            )
        if is_controlled:
            images["control"] = "control_image" if "control_image" in parameters else "image"
        if asked.references:
            places = ("image_reference",) if asked.image else _REFERENCE_ARGUMENTS if self.edits else ()
            if (place := next((each for each in places if each in parameters), None)) is None:
                raise PermanentError(f'The model {self.title} cannot look at "references". Use a model that edits.')
            if asked.references > self.family.references:
                raise PermanentError(
                    f"The model {self.title} looks at one image, and is given {asked.references}. "
                    "Give one, or use a model that takes several, such as Flux 2."
                )
            images["references"] = place
        given = {*images.values(), *(each.removeprefix("pipeline.") for each in asked.engine_inputs), "prompt"}
        if missing := [each for each, parameter in parameters.items() if parameter.required and each not in given]:
            raise PermanentError(f'The model {self.title} needs "{missing[0]}". Give it, or use another model.')
        return images

    def _why_no_negative(self, parameters: dict[str, Parameter], arguments: Values) -> str | None:
        family = self.family
        if "negative_prompt" not in parameters or not family.has_negative:
            return "this model takes none"
        if (switch := family.cfg_argument or family.guidance_argument or "") not in parameters:
            return None
        scale = arguments.get(switch, parameters[switch].default)
        if not isinstance(scale, int | float) or scale > family.cfg_above:
            return None
        setting = f"pipeline.{switch}" if family.cfg_argument else "guidance"
        return f"it acts only while {setting} is above {family.cfg_above:g}, which doubles the work of a step"

    def _check_argument(
        self, name: str, value: Any, pipeline: str, parameters: dict[str, Parameter], images: dict[str, str]
    ) -> None:
        """A pipeline may swallow an argument that it does not know, and take any text for true."""
        settings = _SETTINGS | {self.family.guidance_argument or "guidance_scale": "guidance"}
        settings |= {argument: setting for setting, argument in images.items()}
        if name not in parameters:
            free = [each for each in parameters if each not in settings and not _FIXED.fullmatch(each)]
            plain = [each for each in free if not re.search("Tensor|Image", parameters[each].annotation)]
            hint = suggestion(name, free) or f" Its others are: {', '.join(plain) or 'none'}."
            raise PermanentError(f'"pipeline.{name}": {pipeline} has no such argument.{hint}')
        if name in settings:
            raise PermanentError(f'"pipeline.{name}" is set from "{settings[name]}". Give that instead.')
        if _FIXED.fullmatch(name):
            raise PermanentError(f'"pipeline.{name}" is set by flowq. Leave it out.')
        annotation, default = parameters[name].annotation, parameters[name].default
        if _PATHS.fullmatch(name):
            raise PermanentError(f'"pipeline.{name}" names files on a worker, which a job may not. Leave it out.')
        is_like_default = type(value) is type(default) and not isinstance(value, list)
        if annotation and not _fits(value, annotation) and not is_like_default:
            raise PermanentError(f'"pipeline.{name}" is {value!r:.60}, and {pipeline} takes {annotation}. Change it.')


def _fits(value: Any, annotation: str) -> bool:
    """A list's members must fit too: a pipeline may open text in place of an image as a path or an address."""
    if not re.search(rf"\b({_KINDS.get(type(value), 'None')}|Any)\b", annotation, re.IGNORECASE):
        return False
    names_members = isinstance(value, list) and "[" in annotation
    return not names_members or all(_fits(member, annotation) for member in value)
