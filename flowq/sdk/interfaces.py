"""What a node may reach outside itself. Workers and the coordinator each supply these."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, Protocol, TypeVar, runtime_checkable

from flowq.protocol.events import NodeNotice
from flowq.protocol.models import Fingerprint
from flowq.protocol.values import BlobReference

if TYPE_CHECKING:
    import PIL.Image

    from flowq.protocol.prompts import Prompt
    from flowq.sdk.context import Context

T = TypeVar("T")


class Blobs(Protocol):
    """Files named by the SHA-256 of their content."""

    def put(self, data: bytes) -> str: ...

    def put_stream(self, source: BinaryIO) -> tuple[str, int]:
        """Store the rest of a file; return its hash and size."""

    def open(self, sha256: str) -> BinaryIO:
        """A seekable reader. Raises FileNotFoundError when there is no such blob."""

    def touch(self, sha256: str) -> bool:
        """Whether the blob exists. If so it counts as just written, which shields it from pruning."""


class Files(Protocol):
    """The submitter's files, while a workflow is being pinned. Every method raises FlowqError with the remedy."""

    def note(self, text: str) -> None:
        """Warn the submitter of something in a file."""

    def locate(self, path: str) -> Path:
        """An existing file or folder that the job may read: beside the workflow, or else from the working folder."""

    def pin(self, path: Path, *, listed: bool = False) -> BlobReference:
        """The reference to a File with this content. The job will not see later changes.

        One that is `listed`, in the `listing` of a Rows node, takes no memory meanwhile, and cannot be opened.
        """

    def keep_lines(self, lines: Iterable[bytes], name: str) -> BlobReference:
        """As `keep`, for more data than should be in memory."""

    def keep(self, data: bytes, name: str) -> BlobReference:
        """The reference to a File that holds this data."""

    def open(self, sha256: str) -> BinaryIO:
        """The content of a File that is pinned. Raises FileNotFoundError when there is none."""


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


class Processed(NamedTuple):
    picture: "PIL.Image.Image"
    notes: Sequence[str] = ()
    """Sentences for the manifest."""


class Processor(Protocol):
    """A loaded upscaler, background remover or depth estimator."""

    size_bytes: int

    def process(self, picture: "PIL.Image.Image", ctx: "Context", scale: float | None = None) -> Processed:
        """Only an upscaler takes a `scale`."""


class Processing(Protocol):
    """A slot's `Runtime`, which alone loads processors."""

    def processor(self, kind: str, weights: str) -> Processor: ...


class ChannelLog(Protocol):
    """The messages of a job's named channels, kept for as long as the job's run lasts."""

    def append(self, job: str, channel: str, message: bytes) -> None: ...

    def read(self, job: str, channel: str, after: int, wait: float) -> list[tuple[int, bytes]]:
        """Messages numbered from 1, later than `after`. Waits up to `wait` seconds for the first."""


class Measuring(Protocol):
    """A slot's `Runtime`, as no other is."""

    def usage(self, model: Any, options: LoadOptions) -> EngineUsage: ...


@dataclass(frozen=True, slots=True, eq=False)
class NextCall:
    """The call of a generator that a slot will make after the one that is running, unless it hands that back."""

    node_type: str
    arguments: Mapping[str, Any]
    """One invocation's, with the defaults."""
    ctx: "Context"


@runtime_checkable
class Queueing(Protocol):
    """What a slot's `Runtime` offers an engine that queues its work on a server."""

    def next_call(self) -> NextCall | None: ...

    def untimed(self) -> AbstractContextManager[None]: ...


class Runtime(Protocol):
    """The process in which a node runs."""

    device: str
    blobs: Blobs
    channels: ChannelLog

    def model(self, name: str, load: Callable[[], T]) -> T: ...

    def engine(self, model: Any, options: LoadOptions) -> Engine:
        """`model` is a name, or a dict that describes a model."""

    def notify(self, ctx: "Context", event: NodeNotice) -> None:
        """Pass on a display-only event. It may be lost."""

    def cancelled(self) -> bool: ...
