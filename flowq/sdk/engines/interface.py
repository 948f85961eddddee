"""A loaded engine, the requests that it gets, and the pictures that it gives back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from flowq.protocol.models import Fingerprint

if TYPE_CHECKING:
    import PIL.Image

    from flowq.protocol.prompts import Prompt
    from flowq.sdk.context import Context


@dataclass(frozen=True, slots=True)
class Lora:
    name: str
    weight: float = 1.0
    stamp: str = ""
    """Changes when the file does. An engine is given the digest of the `Fingerprint` that it must have."""


@dataclass(frozen=True, slots=True)
class LoadOptions:
    """The settings that decide how a model is loaded. Each is the generator's input of the same name."""

    dtype: str = ""
    controlnet: str = ""
    """The path or hub id of a ControlNet to load beside the model."""
    offload: str = "auto"
    quantize: str = ""
    compile: bool = False
    components: tuple[tuple[str, str], ...] = ()
    """Each is a component's name, and the path or hub id of the weights that replace the model's own."""
    stamps: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    """No input. By path or hub id, the digests of the `Fingerprint`s that the slot wants those weights to have."""

    @property
    def replacements(self) -> dict[str, str]:
        """All further weights, by the component that each is."""
        return dict(self.components) | ({"controlnet": self.controlnet} if self.controlnet else {})


@dataclass(frozen=True, slots=True)
class ImageRequest:
    """Everything that decides one image. An engine carries nothing over from one request to the next."""

    prompt: str
    negative_prompt: str
    seed: int
    width: int
    height: int
    steps: int | None
    guidance: float | None
    """These two are None if they are left out and the model has no value of its own."""
    model: Any = None
    """The node's whole `model` input, since one loaded model can serve many ComfyUI workflows."""
    scheduler: str = ""
    options: LoadOptions = LoadOptions()
    loras: tuple[Lora, ...] = ()
    image: "PIL.Image.Image | None" = None
    """The picture to start from, in RGB and at the request's size."""
    strength: float | None = None
    safety_check: bool = True
    """Whether to run the model's safety checker, where it has one."""
    mask: "PIL.Image.Image | None" = None
    """In grey, at the request's size. What is white is redrawn."""
    control: "PIL.Image.Image | None" = None
    """The picture for a ControlNet to follow, in RGB and at the request's size."""
    references: "tuple[PIL.Image.Image, ...]" = ()
    """Pictures to look at, in RGB and at their own sizes."""
    engine_inputs: Mapping[str, Any] = field(default_factory=dict)
    """By their whole names, such as `pipeline.eta`."""
    prompts: "tuple[Prompt, Prompt] | None" = None
    """With a `syntax`: what the prompt and the negative prompt say. Those two fields then hold the words alone."""
    inputs: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """The generator's inputs as this item was given them, but with its seed, for an engine that must tell what was
    left out, or wants the images' own files."""


@dataclass(frozen=True, slots=True)
class ModelDefaults:
    """What a model does where the node leaves a setting open."""

    sampler: str
    width: int = 512
    height: int = 512
    steps: int | None = None
    guidance: float | None = None
    negative_prompt: str = ""
    strength: float = 0.65
    multiple: int = 8
    """Each side must be a multiple of this."""
    edits: bool = False
    """It looks at ImageToImage's image and does not start from it, so that comes as its first reference."""


@dataclass(frozen=True, slots=True)
class SavedFile:
    """A file that is to be kept in the format in which it was made: an image, an animation, a video or any other."""

    data: bytes
    extension: str
    """Without the dot."""


@dataclass(frozen=True, slots=True)
class Drawn:
    """A picture, with what its record must say beyond the request."""

    picture: "PIL.Image.Image | bytes | SavedFile"
    used: Mapping[str, Any] = field(default_factory=dict)
    """The request's fields for which the engine used another value. None for one that had no effect, or is unknown."""
    notes: Sequence[str] = ()
    """Sentences for the manifest."""
    others: "Sequence[Drawn]" = ()
    """Further files that the same request made."""
    model: str = ""
    sampler: str = ""
    """These two name what ran, where the request's model and scheduler do not."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further fields for the manifest."""


@dataclass(frozen=True, slots=True)
class EngineUsage:
    """What `flowq doctor --model` asks of a slot that has a model loaded."""

    needs: tuple[str, ...] = ()
    """The generators' inputs with images that the model cannot do without."""
    plan: str | None = None
    peak_bytes: int | None = None
    load_seconds: float = 0.0
    download_seconds: float = 0.0
    """These two are of the task under way."""


class Engine(Protocol):
    """A loaded image model. A subclass needs only `defaults` and `generate`."""

    @property
    def size_bytes(self) -> int:
        """What it holds on the slot's device."""
        return 0

    @property
    def loaded(self) -> Mapping[str, Fingerprint]:
        """The weights that it holds, by the names of its model and its LoRAs. Empty if it cannot vouch for them."""
        return {}

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults: ...

    def generate(self, requests: Sequence[ImageRequest], ctx: "Context") -> "Iterable[PIL.Image.Image | bytes | Drawn]":
        """One image per request. The requests differ only in prompt, negative prompt, seed and their images' pixels.

        An engine that has an image as a file gives the file's bytes, which spares decoding and encoding it.
        """

    def unload(self) -> None:
        """Give the memory back. The engine is not used again."""
        return
