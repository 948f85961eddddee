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
    """A LoRA to apply to one image."""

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
    """The digests of the fingerprints that the slot wants weights to have, by path or hub id. This is not an input."""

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
    """Like `steps`, it is None if it was left out and the model has no value of its own."""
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
    """The engine inputs by their whole names, such as `pipeline.eta`."""
    prompts: "tuple[Prompt, Prompt] | None" = None
    """With a `syntax`, both prompts with their weights. `prompt` and `negative_prompt` then hold the words alone."""
    inputs: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """The generator's inputs as they were given, with the item's seed. They show what was left out."""


@dataclass(frozen=True, slots=True)
class ModelDefaults:
    """The values that a model uses for the settings that are left out."""

    sampler: str
    width: int = 512
    height: int = 512
    steps: int | None = None
    guidance: float | None = None
    """Steps or guidance that stay None are recorded as empty."""
    negative_prompt: str = ""
    strength: float = 0.65
    multiple: int = 8
    """Each side must be a multiple of this."""
    edits: bool = False
    """The model edits ImageToImage's image and does not start from it, so it gets it as its first reference."""


@dataclass(frozen=True, slots=True)
class SavedFile:
    """A file that is to be kept in the format in which it was made: an image, an animation, a video or any other."""

    data: bytes
    extension: str
    """Without the dot."""


@dataclass(frozen=True, slots=True)
class Drawn:
    """An engine's picture, with what its record must say beyond the request."""

    picture: "PIL.Image.Image | bytes | SavedFile"
    used: Mapping[str, Any] = field(default_factory=dict)
    """The request's fields for which the engine used another value, with None for one that had no effect."""
    notes: Sequence[str] = ()
    """Sentences for the manifest."""
    others: "Sequence[Drawn]" = ()
    """Further files that the same request made. Each becomes a file in the output folder."""
    model: str = ""
    sampler: str = ""
    """With `model`, it names what ran, where the request's model and scheduler do not."""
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
    """A loaded image model. A subclass needs only `defaults` and `generate`.

    A slot keeps it loaded from task to task, and calls it from one thread.
    """

    @property
    def size_bytes(self) -> int:
        """The memory that it holds on the slot's device."""
        return 0

    @property
    def loaded(self) -> Mapping[str, Fingerprint]:
        """The fingerprints of the weights that it holds, by the names of its model and its LoRAs.

        If the plugin's `weights` gives a name, an image is cached only when this has that name.
        """
        return {}

    def defaults(self, model: Any, options: LoadOptions) -> ModelDefaults:
        """Return the values for the settings that are left out."""

    def generate(self, requests: Sequence[ImageRequest], ctx: "Context") -> "Iterable[PIL.Image.Image | bytes | Drawn]":
        """Return or yield a result for each request, in order: a Pillow image, the bytes of an image file, or a
        `Drawn`.

        The requests differ only in prompt, negative prompt, seed and their images' pixels. Raise `PermanentError` for
        what another attempt would not mend. If it yields some results and then raises, those results are kept.
        """

    def unload(self) -> None:
        """Give the memory back. The engine is not used again."""
        return
