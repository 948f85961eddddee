"""Nodes that give the value saved in the workflow. Each annotation is the type that its edges are checked against."""

import re
from typing import Any, TypeAlias

from flowq.nodes.arguments import NO_ITEMS
from flowq.protocol.errors import FlowqError, suggestion
from flowq.protocol.values import Frame, Values
from flowq.sdk.decorators import builtin
from flowq.sdk.kinds import single
from flowq.sdk.media import Image

Model: TypeAlias = str | dict[str, Any]
"""A model's name, or NodeTool's description of one."""

Size: TypeAlias = str | dict[str, Any]
"""Text such as 1024x768, or a dict with a width and a height."""

DEFAULT_SIZE = "1024x1024"

_NO_FIELDS: dict[Any, Any] = {}
_SIZE = re.compile(r"\s*([0-9]{1,9})\s*[xX×]\s*([0-9]{1,9})\s*")


def read_size(value: object, subject: str = '"value"') -> dict[str, Any]:
    """A size in NodeTool's form."""
    fields = value if isinstance(value, dict) else {}
    if isinstance(value, str) and (written := _SIZE.fullmatch(value)):
        fields = {"width": int(written[1]), "height": int(written[2])}
    if not all(type(side := fields.get(name)) is int and side > 0 for name in ("width", "height")):
        raise FlowqError(
            f"{subject} is {value!r:.80}, which is not an image size. "
            'Write 1024x768, or {"width": 1024, "height": 768}.'
        )
    return {"type": "image_size", **fields}


def subject_of(known: Values) -> str:
    """How an error refers to the value: by its parameter's name, where it has one."""
    return f'The parameter "{name}"' if (name := known.get("name")) else '"value"'


def check_size(known: Values) -> None:
    if "value" in known:
        read_size(known["value"], subject_of(known))


def check_option(known: Values) -> None:
    value, options = known.get("value"), known.get("options")
    if isinstance(value, str) and isinstance(options, list) and options and value not in options:
        names = [str(option) for option in options]
        raise FlowqError(
            f'{subject_of(known)} is "{value:.80}", which is not one of its options. '
            f"Choose one of: {', '.join(names)}.{suggestion(value, names)}"
        )


@builtin("nodetool.constant.String", plain=True)
def string(value: str = "") -> str:
    """Fixed text."""
    return value


@builtin("nodetool.constant.Integer", plain=True)
def integer(value: int = 0) -> int:
    """A fixed whole number."""
    return value


@builtin("nodetool.constant.Float", plain=True)
def number(value: float = 0.0) -> float:
    """A fixed number."""
    return value


@builtin("nodetool.constant.Bool", plain=True)
def boolean(value: bool = False) -> bool:
    """True or false."""
    return value


@builtin("nodetool.constant.Select", plain=True, check=check_option)
def select(value: str = "", options: list[str] = NO_ITEMS, enum_type_name: str = "") -> str:
    """One of a list of options."""
    return value


@builtin("nodetool.constant.List", plain=True)
def any_list(value: list[Any] = NO_ITEMS) -> list[Any]:
    """A fixed list, or a list of the values on several edges."""
    return value


@builtin("nodetool.constant.TextList", plain=True)
def text_list(value: list[str] = NO_ITEMS) -> list[str]:
    """A fixed list of texts."""
    return value


@builtin("nodetool.constant.Dict", plain=True)
def dictionary(value: dict[Any, Any] = _NO_FIELDS) -> dict[Any, Any]:
    """A fixed dict."""
    return value


@builtin("nodetool.constant.JSON", plain=True)
def json_value(value: Any = None) -> Any:
    """Any fixed JSON value."""
    return value


@builtin("nodetool.constant.Image")
def image(value: Image) -> Image:
    """A fixed image."""
    return value


@builtin("nodetool.constant.ImageList")
def image_list(value: list[Image] = NO_ITEMS) -> list[Image]:
    """A fixed list of images."""
    return value


@builtin(
    "nodetool.constant.ImageSize",
    outputs={"image_size": single(type=dict[str, Any]), "width": single(type=int), "height": single(type=int)},
    plain=True,
    check=check_size,
)
def image_size(value: Size = DEFAULT_SIZE) -> Frame:
    """A fixed size such as `1024x768`, whole and by side."""
    size = read_size(value)
    return {"image_size": size, "width": size["width"], "height": size["height"]}


@builtin("nodetool.constant.ImageModelConstant", plain=True)
@builtin("nodetool.constant.LanguageModelConstant", plain=True)
def model(value: Model = "") -> Model:
    """A fixed model: a name, or NodeTool's description of a model."""
    return value
