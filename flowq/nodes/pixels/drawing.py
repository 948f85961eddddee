"""The `lib.pillow.draw` nodes. A font is a pinned file or the name of an installed one, never a URL."""

import io
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import Field

from flowq.nodes.pixels.conversion import decoded, encoded, in_colour, pixel_node
from flowq.protocol.errors import FlowqError, PermanentError
from flowq.protocol.values import Values
from flowq.sdk.context import Context, warn_once
from flowq.sdk.images.decoding import require_size
from flowq.sdk.interfaces import Files
from flowq.sdk.media import File, Image

Colour: TypeAlias = str | dict[str, Any]
"""A CSS colour, alone or under "value" as NodeTool saves it."""

Position: TypeAlias = Annotated[int, Field(ge=-(2**24), le=2**24)]

_DEFAULT_FONT = "DejaVuSans"
_FONT_SUFFIXES = (".ttf", ".otf", ".ttc")


def _rgba(color: Colour, unset: str) -> tuple[int, ...]:
    import PIL.ImageColor

    written = (color.get("value") if isinstance(color, dict) else color) or unset
    try:
        return (*PIL.ImageColor.getrgb(str(written)), 255)[:4]
    except ValueError:
        raise FlowqError(f'"color" is {written!r:.80}, which is not a colour. Write one such as "#ff8800".') from None


def _font_name(font: object) -> str:
    if isinstance(font, dict) and font.get("url"):
        raise FlowqError('"font" is a URL, and flowq fetches none. Download the font and give the path of its file.')
    return str((font.get("name") if isinstance(font, dict) else font) or _DEFAULT_FONT)


def _pin_font(known: Values, files: Files) -> Values:
    font = known.get("font")
    if isinstance(font, str) and not known.get("font_file") and font.lower().endswith(_FONT_SUFFIXES):
        return {"font_file": files.pin(files.locate(font))}
    return {}


def _check(known: Values) -> None:
    _rgba(known.get("color", ""), "black")
    _font_name(known.get("font"))


def _loaded(font: str | dict[str, Any] | File, text: str, size: int, ctx: Context | None) -> Any:
    import PIL.ImageFont

    from flowq.nodes.pixels.fonts import font_for

    if isinstance(font, File):
        try:
            return PIL.ImageFont.truetype(io.BytesIO(font.to_bytes()), size)
        except OSError:
            raise PermanentError(f"{font.name} is not a font. Give a TrueType or OpenType file.") from None
    weight = str(font.get("weight") or "") if isinstance(font, dict) else ""
    chosen = font_for(text, _font_name(font), size, weight)
    if chosen.warning and ctx:
        warn_once(ctx, chosen.warning)
    return chosen.font


@pixel_node("lib.pillow.draw.RenderText", pin=_pin_font, check=_check)
def render_text(
    image: Image,
    text: Annotated[str, Field(max_length=100_000)] = "",
    font: str | dict[str, Any] = _DEFAULT_FONT,
    x: Position = 0,
    y: Position = 0,
    size: Annotated[int, Field(ge=1, le=4096)] = 12,
    color: Colour = "#000000",
    align: Literal["left", "center", "right"] = "left",
    font_file: File | None = None,
    ctx: Context | None = None,
) -> Image:
    """Write text with its top left corner at `x`, `y`. It does not wrap.

    `align` aligns its lines with one another. `color` is a CSS name or code, with opacity as in `#000000b0`. `font` is
    a [font's name or file](images.md#fonts), and flowq fills `font_file` at submission.
    """
    import PIL.Image
    import PIL.ImageDraw

    *ink, opacity = _rgba(color, "black")
    picture = in_colour(decoded(image))
    coverage = PIL.Image.new("L", picture.size)
    pen = PIL.ImageDraw.Draw(coverage)
    face = _loaded(font_file or font, text, size, ctx)
    layout = {"xy": (x, y), "text": text.replace("\r\n", "\n"), "font": face, "align": align}
    left, top, right, bottom = pen.textbbox(**layout)
    require_size(int(right - left), int(bottom - top), "The text")
    pen.text(fill=opacity, **layout)
    # Drawn straight onto the image, translucent ink would punch a hole in it.
    layer = PIL.Image.new("RGBA", picture.size, tuple(ink))
    layer.putalpha(coverage)
    return encoded(PIL.Image.alpha_composite(picture.convert("RGBA"), layer).convert(picture.mode), image)


@pixel_node("lib.pillow.draw.Background", check=_check)
def background(
    width: Annotated[int, Field(ge=1)] = 512, height: Annotated[int, Field(ge=1)] = 512, color: Colour = "#FFFFFF"
) -> Image:
    """Make an image of one colour, which is a CSS name or code."""
    import PIL.Image

    ink = _rgba(color, "white")
    return encoded(PIL.Image.new("RGB" if ink[3] == 255 else "RGBA", require_size(width, height), ink))
