"""How an engine is plugged in: the object that represents it in every process, and the finding of installed ones."""

import importlib.metadata
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from flowq.protocol.errors import FlowqError, describe
from flowq.protocol.models import Fingerprint, model_name
from flowq.protocol.values import Values
from flowq.sdk.engines.interface import Engine, LoadOptions
from flowq.sdk.engines.servers import Server, ServerNeeds
from flowq.sdk.interfaces import Files

ENTRY_POINT = "flowq.engines"


class Review(NamedTuple):
    """What an engine can tell of some settings before a job starts."""

    uses: str = ""
    """The values that it will use, in words."""
    warnings: Sequence[str] = ()


class EnginePlugin:
    """Adds an [engine](engines.md). Subclass it, and name the class in the entry point group `flowq.engines`.

    Every process makes one as it starts, so import torch and the like inside `load`. The coordinator calls `recognises`
    and `weights` for every item, so those must be quick, read no file and never raise.
    """

    name: str
    """What the engine is called."""
    tags: Collection[str] = ()
    """The tags that a slot needs in order to run it, such as `("gpu",)`."""
    takes: Collection[str] = ()
    """The generators' inputs that it reads, beyond the prompt, seed and size. Giving any other is refused.

    Choose from `negative_prompt`, `num_inference_steps`, `guidance_scale`, `scheduler`, `dtype`, `lora`, `image`,
    `strength`, `mask`, `control`, `references`, `engine_inputs` and `syntax`.
    """

    def recognises(self, model: Any) -> bool:
        """Say whether a `model` input, which is a string or a dict, is for this engine.

        By default it is if the model is `NAME` or `NAME:...`. `procedural` and ComfyUI are asked first, and then the
        installed engines by the names of their entry points. diffusers gets the rest.
        """
        return model_name(model).partition(":")[0] == self.name

    def check(self, inputs: Values) -> Iterable[str]:
        """Return a sentence for each reason why no slot could draw an image with these inputs.

        `inputs` has the model and any of the others. It is called before the job starts, and on the slot for each item.
        """
        return ()

    def weights(self, model: Any) -> str | None:
        """Return the path or hub id of the model's weights.

        Slots then report the weights' fingerprint, and a job that comes over HTTP is held to `FLOWQ_ROOTS`. With None,
        images are cached by their inputs alone.
        """
        return None

    def identify(self, name: str) -> Fingerprint | None:
        """On a slot, return the fingerprint of what loading those weights, or that LoRA, would read now.

        Return None if only a load can tell. Put your engine's version in the digest, so that a release which draws
        differently is not served old images.
        """
        return None

    def load(self, model: Any, device: str, wanted: str, options: LoadOptions) -> Engine:
        """On a slot, load the model. `wanted` is the digest of the weights with which the job began, or empty."""
        raise NotImplementedError

    # The methods below are not public. flowq's own engines use them, and they may change.

    def anchor(self, name: str) -> str:
        """A model as typed on the command line, in a form that means the same from any folder."""
        return name

    def has_input(self, model: Any, name: str) -> bool:
        """Whether a table's column of this name, which has a point in it, is meant as an engine input."""
        return False

    def file_inputs(self, model: Any, names: Collection[str]) -> Collection[str]:
        """Those of these engine inputs whose values name image files. `flowq generate` sends the images instead."""
        return ()

    def resolve(self, model: Any, files: Files) -> Any:
        """The model in a form that means the same on every host. Resolving it again must change nothing."""
        return model

    def review(self, inputs: Values, varying: Collection[str]) -> Review:
        """Where a job is submitted, so it may read files. It raises FlowqError for what it finds to be impossible.

        Each of a generator's inputs is in `inputs`, or is named in `varying`, or is left out.
        """
        return Review()

    def review_wired(self, inputs: Values, varying: Collection[str], wired: Collection[str]) -> Review:
        """As `review`, for a workflow's node. Of `varying`, the `wired` are there to bring a value."""
        return self.review(inputs, varying)

    def reducer(self, model: Any) -> Callable[[Values], Values]:
        """From a row's settings to what `review` must see. Rows for which that is the same are reviewed once."""
        return lambda settings: {name: v for name, v in settings.items() if name not in ("width", "height", "steps")}

    def preview(self, inputs: Values) -> Values:
        """What `--dry-run --json` adds to an item with these inputs of a generator."""
        return {}

    def cached_as(self, inputs: Values) -> Values:
        """The inputs under which an item is cached. Others keep it from a wrong result of an earlier flowq."""
        return inputs

    def find(self, name: str) -> tuple[Fingerprint | None, bool]:
        """As `identify`, and whether earlier weights of that name can be loaded too."""
        return self.identify(name), False

    def with_corrections(self, model: Any, fingerprint: Fingerprint) -> Fingerprint:
        """The fingerprint of a model that is not loaded, with what this engine has corrected in how it draws."""
        return fingerprint

    def expected_bytes(self, model: Any) -> int | None:
        """What it will hold on the device, if that is known without loading it."""
        return None

    def needs(self, inputs: Values) -> ServerNeeds | None:
        """What an item needs of the engine's server, if it has one. It is asked for each item: read no file."""
        return None

    def server(self) -> Server | None:
        """The server that this slot uses, not yet contacted. Each slot that has the engine's `tags` asks once."""
        return None


_installed: list[EnginePlugin] | None = None


def load_plugins(entries: Iterable[importlib.metadata.EntryPoint]) -> list[EnginePlugin]:
    global _installed
    by_name: dict[str, EnginePlugin] = {}
    for entry in sorted(entries, key=lambda entry: entry.name):
        try:
            plugin = entry.load()()
            if not isinstance(plugin, EnginePlugin):
                raise TypeError("it is not a subclass of flowq.EnginePlugin")
            if type(by_name.setdefault(plugin.name, plugin)) is not type(plugin):
                raise ValueError(f'another engine is also called "{plugin.name}"')
        except Exception as error:
            raise FlowqError(
                f"The engine {entry.value} could not be loaded: {describe(error)}. Repair or uninstall its package."
            ) from error
    _installed = list(by_name.values())
    return _installed


def installed_plugins() -> list[EnginePlugin]:
    """Loading the node packs finds these in the same pass, so a process that has done that reads nothing here."""
    return load_plugins(importlib.metadata.entry_points(group=ENTRY_POINT)) if _installed is None else _installed
