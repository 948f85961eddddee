"""A job's parameters. The loader puts the parameter called `name` into `value`, and the node passes it on."""

from typing import Any

from flowq.nodes.arguments import NO_ITEMS
from flowq.nodes.values.constants import DEFAULT_SIZE, Model, Size, check_option, check_size, read_size, subject_of
from flowq.protocol.errors import FlowqError
from flowq.protocol.values import Values
from flowq.sdk.decorators import builtin
from flowq.sdk.media import Image


def _check_length(known: Values) -> None:
    value, limit = known.get("value"), known.get("max_length")
    if isinstance(value, str) and isinstance(limit, int | float) and 0 < limit < len(value):
        raise FlowqError(
            f"{subject_of(known)} has {len(value):,} characters, and its max_length is {limit:,}. "
            "Shorten it, or raise max_length in the workflow."
        )


@builtin("nodetool.input.StringInput", plain=True, check=_check_length)
def string(
    value: str = "", name: str = "", description: str = "", max_length: int = 0, line_mode: str = "single_line"
) -> str:
    """A text parameter. If `max_length` is above 0, longer text is refused."""
    return value


@builtin("nodetool.input.IntegerInput", plain=True)
def integer(
    value: int = 0, name: str = "", description: str = "", min: float | None = None, max: float | None = None
) -> int:
    """A whole-number parameter. A value beyond `min` or `max` only gets a warning."""
    return value


@builtin("nodetool.input.FloatInput", plain=True)
def number(
    value: float = 0.0, name: str = "", description: str = "", min: float | None = None, max: float | None = None
) -> float:
    """A number parameter. A value beyond `min` or `max` only gets a warning."""
    return value


@builtin("nodetool.input.BooleanInput", plain=True)
def boolean(value: bool = False, name: str = "", description: str = "") -> bool:
    """A true-or-false parameter."""
    return value


@builtin("nodetool.input.SelectInput", plain=True, check=check_option)
def select(
    value: str = "", name: str = "", description: str = "", options: list[str] = NO_ITEMS, enum_type_name: str = ""
) -> str:
    """A parameter that must be one of `options`."""
    return value


def _check_color(known: Values) -> None:
    if isinstance(value := known.get("value"), dict) and not isinstance(value.get("value") or "", str):
        raise FlowqError(f'{subject_of(known)} is {value!r:.80}, which is not a colour. Write one such as "#ff8800".')


@builtin("nodetool.input.ColorInput", plain=True, check=_check_color)
def color(value: str | dict[str, Any] = "", name: str = "", description: str = "") -> str:
    """A colour parameter, passed on as text such as `#ff8800`."""
    return value if isinstance(value, str) else value.get("value") or ""


@builtin("nodetool.input.StringListInput", plain=True)
@builtin("nodetool.input.TextListInput", plain=True)
def text_list(value: list[str] = NO_ITEMS, name: str = "", description: str = "") -> list[str]:
    """A list of texts, passed on as one value.

    On the command line, write it as JSON: `--param 'styles=["ink", "oil"]'`.
    """
    return value


@builtin("nodetool.input.ImageInput")
def image(value: Image, name: str = "", description: str = "") -> Image:
    """An image parameter. Give it a path."""
    return value


@builtin("nodetool.input.ImageListInput")
def image_list(value: list[Image] = NO_ITEMS, name: str = "", description: str = "") -> list[Image]:
    """A list of images, passed on as one value. Give it paths."""
    return value


@builtin("nodetool.input.ImageSizeInput", plain=True, check=check_size)
def image_size(value: Size = DEFAULT_SIZE, name: str = "", description: str = "") -> dict[str, Any]:
    """A size such as `1024x768`, passed on as a dict with `width` and `height`."""
    return read_size(value)


@builtin("nodetool.input.FilePathInput", plain=True)
@builtin("nodetool.input.FolderPathInput", plain=True)
def path(value: str = "", name: str = "", description: str = "") -> str:
    """A path, passed on as text. The node that reads it decides what it is relative to."""
    return value


@builtin("nodetool.input.ImageModelInput", plain=True)
@builtin("nodetool.input.LanguageModelInput", plain=True)
@builtin("nodetool.input.HuggingFaceModelInput", plain=True)
def model(value: Model = "", name: str = "", description: str = "") -> Model:
    """A model parameter: a name, or NodeTool's description of a model."""
    return value
