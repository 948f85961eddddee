"""Segmentation models in ONNX, which find a picture's subject. The format holds operators and weights, but no code."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import PIL.Image

from flowq.protocol.errors import PermanentError
from flowq.sdk.context import Context, warn_once
from flowq.sdk.interfaces import Processed

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # It is read when onnxruntime is imported.


class Family(NamedTuple):
    """How a model was trained to see a picture, which its file does not say."""

    mean: tuple[float, float, float]
    deviation: tuple[float, float, float]
    side: int
    """For a file that leaves its input's size open."""


_HALF, _ONE = (0.5, 0.5, 0.5), (1.0, 1.0, 1.0)
_IMAGENET = Family((0.485, 0.456, 0.406), (0.229, 0.224, 0.225), 1024)
_FAMILIES = {
    r"isnet.?anime": Family(_IMAGENET.mean, _ONE, 1024),
    r"isnet|rmbg.?1": Family(_HALF, _ONE, 1024),
    r"birefnet|rmbg": _IMAGENET,
    r"u2.?net|silueta": _IMAGENET._replace(side=320),
    r"modnet": Family(_HALF, _HALF, 512),
}
_ROUNDING = 0.01
_CUDA = "CUDAExecutionProvider"
_OUT_OF_MEMORY = re.compile(r"Failed to allocate memory|Available memory of|out of memory|ALLOC_FAILED|bad_alloc")


def family_of(name: str) -> Family | None:
    """By the name of its file, or else of the nearest folder that says: the hub's are often called model.onnx."""
    parts = reversed(name.lower().split("/"))
    return next((family for part in parts for words, family in _FAMILIES.items() if re.search(words, part)), None)


@contextmanager
def _memory_errors() -> Iterator[None]:
    """ONNX Runtime's errors are of no standard class, so the slot would not know to free memory and try again."""
    try:
        yield
    except Exception as error:
        if _OUT_OF_MEMORY.search(str(error)):
            raise MemoryError(f"The background remover ran out of memory. ({error!s:.300})") from None
        raise


def load(path: Path, name: str, device: str) -> "Segmenter":
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # A host's slots share its cores.
    if (threads := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        options.intra_op_num_threads = int(threads)
    wants_card = device.startswith("cuda") and _CUDA in onnxruntime.get_available_providers()
    if wants_card and "torch" not in sys.modules:
        onnxruntime.preload_dlls()  # Where pip has installed CUDA, no other search finds it.
    content = path.read_bytes()
    try:
        with _memory_errors():
            session = onnxruntime.InferenceSession(content, options, [_CUDA] * wants_card + ["CPUExecutionProvider"])
    except MemoryError:
        raise
    except Exception as error:
        raise PermanentError(
            f'The background remover "{name}" cannot be loaded. Give a whole ONNX model in one file. ({error!s:.300})'
        ) from None
    inputs = session.get_inputs()
    if len(inputs) != 1 or len(shape := inputs[0].shape) != 4 or (isinstance(shape[1], int) and shape[1] != 3):
        raise _not_a_segmenter(name)
    session.disable_fallback()  # After one error of the card's, it would do the rest of the night's work on the CPU.
    on_card = _CUDA in session.get_providers()
    # A slot's budget is its device's memory, so a model in the host's must not push a generator off the card.
    size_bytes = len(content) if on_card or not device.startswith("cuda") else 0
    return Segmenter(session, name, size_bytes, lost_card=wants_card and not on_card)


def _not_a_segmenter(name: str) -> PermanentError:
    return PermanentError(
        f'"{name}" does not make one mask of one RGB image. Give a model such as U2-Net, IS-Net, BiRefNet or MODNet.'
    )


class Segmenter:
    """The `Processor` of RemoveBackground: an ONNX Runtime session, and how its model wants colours scaled."""

    def __init__(self, session: Any, name: str, size_bytes: int, lost_card: bool) -> None:
        self._session, self._name, self._family, self.size_bytes = session, name, family_of(name), size_bytes
        self._lost_card = lost_card

    def process(self, picture: PIL.Image.Image, ctx: Context, scale: float | None = None) -> Processed:
        """From RGB to a mask of the same size, in which the subject is white."""
        import numpy

        if self._lost_card:
            warn_once(
                ctx,
                f'ONNX Runtime could not use the card, so "{self._name}" runs on the CPU. The worker\'s log says why. '
                "Install the build of onnxruntime-gpu that is for this host's CUDA.",
            )
        if self._family is None:
            warn_once(
                ctx,
                f'The name of "{self._name}" shows no family, so it gets colours as U2-Net and BiRefNet do. '
                "If it is an IS-Net or a MODNet, put that word in its name.",
            )
        family, (wanted,) = self._family or _IMAGENET, self._session.get_inputs()
        height, width = (side if isinstance(side, int) and side > 0 else family.side for side in wanted.shape[2:])
        levels = numpy.asarray(picture.resize((width, height), PIL.Image.Resampling.LANCZOS)) / 255
        given = ((levels - family.mean) / family.deviation).transpose(2, 0, 1)[None]
        given = given.astype("float16" if "float16" in wanted.type else "float32")
        with _memory_errors():
            (found,) = self._session.run([self._session.get_outputs()[0].name], {wanted.name: given})
        if (found := numpy.squeeze(found).astype("float32")).ndim != 2 or not numpy.isfinite(found).all():
            raise _not_a_segmenter(self._name)
        if found.min() < -_ROUNDING or found.max() > 1 + _ROUNDING:  # Some files end before their sigmoid.
            found = (1 + numpy.tanh(found / 2)) / 2
        mask = PIL.Image.fromarray((found.clip(0, 1) * 255).round().astype("uint8"))
        return Processed(mask.resize(picture.size, PIL.Image.Resampling.BICUBIC))
